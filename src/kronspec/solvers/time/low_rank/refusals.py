"""What a run in low rank cannot take."""

from ....discretize.discrete_problem import DiscreteProblem
from ....errors import ProblemError
from ....petsc.options import SolverOptions


def refuse_sparse_options(options: SolverOptions) -> None:
    """Raise `ProblemError` if the options ask for a sparse matrix."""
    for name, value in (("kronspec_mat_type", "aij"), ("kronspec_pc", "low_order")):
        if options.text(name, "") == value:
            raise ProblemError(
                f"format='tucker' cannot take -{options.prefix}{name} {value}: the equations of "
                "the core are dense. Use the full format"
            )


def require_low_rank_operator(discrete: DiscreteProblem) -> None:
    """Raise `ProblemError` if no Laplace-like operator is near enough to grow the bases by."""
    if discrete.stiffness.preconditioning_operator is None:
        raise ProblemError(
            "format='tucker' needs an operator that no mixed derivative dominates; "
            "use the full format"
        )
