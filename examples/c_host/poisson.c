static const char help[] = "-Laplace(u) = 1 on a DMDA. Nothing here knows of kronspec: run it with\n"
                           "  -python -pc_type python -pc_python_type kronspec.LaplaceLikePC\n";

#include <petscdmda.h>
#include <petscksp.h>

/* Seven-point differences at the inner points of the unit cube, where u = 0 on the faces. */
static PetscErrorCode Assemble(KSP ksp, Mat A, Mat P, void *context)
{
  DM            da;
  DMDALocalInfo grid;

  PetscFunctionBeginUser;
  PetscCall(KSPGetDM(ksp, &da));
  PetscCall(DMDAGetLocalInfo(da, &grid));
  const PetscInt sizes[3] = {grid.mx, grid.my, grid.mz};
  for (PetscInt k = grid.zs; k < grid.zs + grid.zm; k++)
    for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
      for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
        MatStencil  columns[7] = {{.i = i, .j = j, .k = k}};
        PetscScalar values[7]  = {0};
        PetscInt    count      = 1;
        for (int axis = 0; axis < 3; axis++)
          for (int side = -1; side <= 1; side += 2) {
            const PetscScalar weight = (sizes[axis] + 1.0) * (sizes[axis] + 1.0);
            PetscInt          at[3]  = {i, j, k};
            at[axis] += side;
            values[0] += weight;
            if (at[axis] < 0 || at[axis] == sizes[axis]) continue;
            columns[count]  = (MatStencil){.i = at[0], .j = at[1], .k = at[2]};
            values[count++] = -weight;
          }
        PetscCall(MatSetValuesStencil(P, 1, columns, count, columns, values, INSERT_VALUES));
      }
  PetscCall(MatAssemblyBegin(P, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(P, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  DM        da;
  KSP       ksp;
  Vec       b, u;
  PetscInt  iterations;
  PetscReal peak;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(DMDACreate3d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR,
                         63, 63, 63, PETSC_DECIDE, PETSC_DECIDE, PETSC_DECIDE, 1, 1, NULL, NULL, NULL, &da));
  PetscCall(DMSetFromOptions(da));
  PetscCall(DMSetUp(da));
  PetscCall(DMCreateGlobalVector(da, &b));
  PetscCall(VecDuplicate(b, &u));
  PetscCall(VecSet(b, 1.0));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetDM(ksp, da));
  PetscCall(KSPSetComputeOperators(ksp, Assemble, NULL));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, u));

  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(VecMax(u, NULL, &peak));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "iterations: %d, max u: %.6f\n", (int)iterations, (double)peak));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&b));
  PetscCall(DMDestroy(&da));
  return PetscFinalize();
}
