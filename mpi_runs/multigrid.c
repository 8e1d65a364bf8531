static const char help[] = "Times CG on (shift - div(a grad)) u = f in the unit box, and prints JSON. multigrid.py runs it.\n"
                           "  -points n          on each axis, with the faces, where u = 0\n"
                           "  -axes 2|3\n"
                           "  -smooth            a = 2 + sin(3xy + z), and not 1\n"
                           "  -steps k           implicit Euler steps of growing length, and not one solve with no shift\n"
                           "  -rebuild_every k   keep the PC for so many steps\n";

#include <petscdmda.h>
#include <petscksp.h>

/* The steps grow geometrically. They end before u is steady, so that each needs a real solve. */
#define FIRST_STEP 1e-4
#define LAST_STEP  1e-2

typedef struct {
  PetscInt  points, axes, steps, rebuild_every;
  PetscBool is_smooth;
  PetscReal shift;
  PetscBool has_coarse;   /* whether the coarse matrices have been assembled */
  PetscReal coarse_shift; /* the shift that they have */
} Problem;

typedef struct {
  PetscLogDouble load, pc_setup, solver, pc_apply, checks;
  PetscInt       iterations, setups;
  PetscReal      residual;
} Results;

static PetscLogDouble Now(void)
{
  return MPI_Wtime();
}

static PetscReal Conductivity(const Problem *problem, const PetscReal x[3])
{
  return problem->is_smooth ? 2 + PetscSinReal(3 * x[0] * x[1] + x[2]) : 1;
}

static PetscBool IsOnFace(const Problem *problem, PetscInt points, const PetscInt at[3])
{
  for (PetscInt axis = 0; axis < problem->axes; axis++)
    if (at[axis] == 0 || at[axis] == points - 1) return PETSC_TRUE;
  return PETSC_FALSE;
}

/* Each row is weighted by this, so that PCMG's restriction fits the matrices of the coarse grids. */
static PetscReal CellVolume(const Problem *problem, PetscInt points)
{
  return PetscPowRealInt(1.0 / (points - 1), problem->axes);
}

/* A Dirichlet row keeps only its diagonal, and its column is dropped too, for symmetry. */
static PetscErrorCode Assemble(const Problem *problem, DM da, Mat A)
{
  DMDALocalInfo grid;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(da, &grid));
  const PetscReal h = 1.0 / (grid.mx - 1), volume = CellVolume(problem, grid.mx);
  for (PetscInt k = grid.zs; k < grid.zs + grid.zm; k++)
    for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
      for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
        const PetscBool is_fixed   = IsOnFace(problem, grid.mx, (PetscInt[]){i, j, k});
        MatStencil      columns[7] = {{.i = i, .j = j, .k = k}};
        PetscScalar     values[7]  = {problem->shift * volume};
        PetscInt        count      = 1;
        for (PetscInt axis = 0; axis < problem->axes; axis++)
          for (int side = -1; side <= 1; side += 2) {
            PetscInt  at[3]     = {i, j, k};
            PetscReal midway[3] = {i * h, j * h, k * h};
            midway[axis]        = (at[axis] + 0.5 * side) * h;
            at[axis] += side;
            const PetscReal weight = Conductivity(problem, midway) * volume / (h * h);
            values[0] += weight;
            if (is_fixed || IsOnFace(problem, grid.mx, at)) continue;
            columns[count]  = (MatStencil){.i = at[0], .j = at[1], .k = at[2]};
            values[count++] = -weight;
          }
        PetscCall(MatSetValuesStencil(A, 1, columns, count, columns, values, INSERT_VALUES));
      }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

/* MatShift would do, but hypre's structured matrix lacks it. */
static PetscErrorCode AddShift(const Problem *problem, DM da, Mat A, PetscReal change)
{
  DMDALocalInfo grid;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(da, &grid));
  const PetscScalar value = change * CellVolume(problem, grid.mx);
  for (PetscInt k = grid.zs; k < grid.zs + grid.zm; k++)
    for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
      for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
        const MatStencil point = {.i = i, .j = j, .k = k};
        PetscCall(MatSetValuesStencil(A, 1, &point, 1, &point, &value, ADD_VALUES));
      }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

/* PCMG's rediscretized matrices, which count as its set-up. The finest is made off the clock. */
static PetscErrorCode UpdateCoarseMatrix(KSP ksp, Mat A, Mat P, void *context)
{
  const Problem *problem = context;
  DM             da;

  PetscFunctionBeginUser;
  PetscCall(KSPGetDM(ksp, &da));
  if (problem->has_coarse) PetscCall(AddShift(problem, da, P, problem->shift - problem->coarse_shift));
  else PetscCall(Assemble(problem, da, P));
  PetscFunctionReturn(0);
}

/* f = 1 at the inner points, with the rows' weight. */
static PetscErrorCode SetSource(const Problem *problem, DM da, Vec source)
{
  DMDALocalInfo grid;
  PetscScalar  *entries;
  PetscInt      row = 0;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(da, &grid));
  const PetscReal volume = CellVolume(problem, grid.mx);
  PetscCall(VecGetArray(source, &entries));
  for (PetscInt k = grid.zs; k < grid.zs + grid.zm; k++)
    for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
      for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) entries[row++] = IsOnFace(problem, grid.mx, (PetscInt[]){i, j, k}) ? 0 : volume;
  PetscCall(VecRestoreArray(source, &entries));
  PetscFunctionReturn(0);
}

/* PETSc has hypre's structured matrix only in 3-D, so there a square is a grid of one plane. */
static PetscErrorCode CreateGrid(const Problem *problem, DM *da)
{
  const DMBoundaryType none = DM_BOUNDARY_NONE;
  const PetscInt       n = problem->points, any = PETSC_DECIDE;
  char                 mat_type[64] = "";
  PetscBool            is_structured;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-dm_mat_type", mat_type, sizeof mat_type, NULL));
  PetscCall(PetscStrcmp(mat_type, MATHYPRESTRUCT, &is_structured));
  if (problem->axes == 2 && !is_structured) PetscCall(DMDACreate2d(PETSC_COMM_WORLD, none, none, DMDA_STENCIL_STAR, n, n, any, any, 1, 1, NULL, NULL, da));
  else PetscCall(DMDACreate3d(PETSC_COMM_WORLD, none, none, none, DMDA_STENCIL_STAR, n, n, problem->axes == 3 ? n : 1, any, any, problem->axes == 3 ? any : 1, 1, 1, NULL, NULL, NULL, da));
  PetscCall(DMSetFromOptions(*da));
  PetscCall(DMSetUp(*da));
  PetscFunctionReturn(0);
}

static PetscReal ShiftOfStep(const Problem *problem, PetscInt step)
{
  if (!problem->steps) return 0;
  return 1 / (FIRST_STEP * PetscPowReal(LAST_STEP / FIRST_STEP, (PetscReal)step / problem->steps));
}

static PetscErrorCode TimeSolve(Problem *problem, KSP ksp, PetscBool is_rebuilt, Vec b, Vec u, Results *results)
{
  PC       pc;
  PetscInt iterations;

  PetscFunctionBeginUser;
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(KSPSetReusePreconditioner(ksp, (PetscBool)!is_rebuilt));
  PetscCall(PetscBarrier((PetscObject)ksp));
  const PetscLogDouble start = Now();
  PetscCall(PCSetUp(pc));
  results->pc_setup += Now() - start;
  PetscCall(KSPSetUp(ksp));
  PetscCall(KSPSolve(ksp, b, u));
  results->solver += Now() - start;

  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  results->iterations += iterations;
  if (is_rebuilt) {
    results->setups++;
    problem->has_coarse   = PETSC_TRUE;
    problem->coarse_shift = problem->shift;
  }
  PetscFunctionReturn(0);
}

/* Keeps the largest true residual, relative to b. */
static PetscErrorCode CheckResidual(Mat A, Vec b, Vec u, Vec work, Results *results)
{
  const PetscLogDouble start = Now();
  PetscReal            residual, size;

  PetscFunctionBeginUser;
  PetscCall(MatMult(A, u, work));
  PetscCall(VecAXPY(work, -1, b));
  PetscCall(VecNorm(work, NORM_2, &residual));
  PetscCall(VecNorm(b, NORM_2, &size));
  PetscCheck(!PetscIsInfOrNanReal(residual), PETSC_COMM_WORLD, PETSC_ERR_FP, "the residual is not finite");
  results->residual = PetscMax(results->residual, residual / size);
  results->checks += Now() - start;
  PetscFunctionReturn(0);
}

static PetscErrorCode TimeApplication(KSP ksp, Vec b, Vec work, Results *results)
{
  PC pc;

  PetscFunctionBeginUser;
  PetscCall(KSPGetPC(ksp, &pc));
  const PetscLogDouble start = Now();
  PetscCall(PCApply(pc, b, work));
  results->pc_apply = Now() - start;
  results->checks += results->pc_apply;
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Problem   problem = {.points = 33, .axes = 3, .rebuild_every = 1};
  Results   results = {0};
  DM        da;
  Mat       A;
  KSP       ksp;
  Vec       source, b, u, work;
  PetscReal peak;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-points", &problem.points, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-axes", &problem.axes, NULL));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-smooth", &problem.is_smooth, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-steps", &problem.steps, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-rebuild_every", &problem.rebuild_every, NULL));
  PetscCheck(problem.points > 2 && (problem.axes == 2 || problem.axes == 3) && problem.steps >= 0 && problem.rebuild_every > 0, PETSC_COMM_WORLD, PETSC_ERR_ARG_OUTOFRANGE, "see -help");

  PetscCall(CreateGrid(&problem, &da));
  PetscCall(DMCreateGlobalVector(da, &source));
  PetscCall(VecDuplicate(source, &b));
  PetscCall(VecDuplicate(source, &u));
  PetscCall(VecDuplicate(source, &work));
  PetscCall(SetSource(&problem, da, source));
  problem.shift = ShiftOfStep(&problem, 0);
  PetscCall(DMCreateMatrix(da, &A));
  PetscCall(Assemble(&problem, da, A));
  PetscCall(MatSetOption(A, MAT_SPD, PETSC_TRUE));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetDM(ksp, da));
  PetscCall(KSPSetComputeOperators(ksp, UpdateCoarseMatrix, &problem));
  PetscCall(KSPSetDMActive(ksp, PETSC_FALSE)); /* or it would make a finest matrix of its own */
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  const PetscLogDouble before_load = Now();
  PetscCall(KSPSetFromOptions(ksp));
  results.load = Now() - before_load;

  for (PetscInt step = 0; step < PetscMax(problem.steps, 1); step++) {
    if (step) {
      const PetscReal shift = ShiftOfStep(&problem, step);
      PetscCall(AddShift(&problem, da, A, shift - problem.shift));
      PetscCall(MatSetOption(A, MAT_SPD, PETSC_TRUE));
      PetscCall(KSPSetInitialGuessNonzero(ksp, PETSC_TRUE));
      problem.shift = shift;
    }
    PetscCall(VecWAXPY(b, problem.shift * CellVolume(&problem, problem.points), u, source));
    PetscCall(TimeSolve(&problem, ksp, (PetscBool)(step % problem.rebuild_every == 0), b, u, &results));
    PetscCall(CheckResidual(A, b, u, work, &results));
  }
  PetscCall(TimeApplication(ksp, b, work, &results));

  PetscCall(VecMax(u, NULL, &peak));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "{\"solver\": %.6e, \"iterations\": %d, \"pc_setup\": %.6e, \"pc_apply\": %.6e, \"load\": %.6e, \"checks\": %.6e, \"residual\": %.6e, \"peak\": %.12e}\n", results.solver, (int)results.iterations,
                        results.pc_setup / results.setups, results.pc_apply, results.load, results.checks, (double)results.residual, (double)peak));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&work));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&source));
  PetscCall(DMDestroy(&da));
  return PetscFinalize();
}
