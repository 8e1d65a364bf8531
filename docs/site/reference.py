"""The page of docstrings, which has every name in `kronspec.__all__`."""

import inspect
from operator import attrgetter

import kronspec

# A public name that is in none of these goes to the end of the page.
SECTIONS = {
    "Solvers": ["solve", "Solver", "eigs", "evolve"],
    "Operators": ["Dx", "Dy", "Dz", "Id", "laplacian", "div_grad"],
    "Data": ["Separable", "Samples", "Delta"],
    "Conditions": ["Dirichlet", "Neumann", "Robin", "NormalDerivative", "Periodic", "Bounded"],
    "Results": ["Field", "fields.report.Report", "save", "load"],
    "PETSc objects": ["KroneckerOperator", "LaplaceLikePC"],
    "Errors and warnings": ["ProblemError", "ConvergenceError", "AccuracyWarning"],
}
# Their constructors are private.
NOT_BUILT_BY_USERS = {"Field", "fields.report.Report"}


def page():
    placed = {name for names in SECTIONS.values() for name in names}
    others = [name for name in kronspec.__all__ if name not in placed]
    blocks = [
        "# Reference",
        "The docstrings of the public names. The [overview](api.md) has them in brief.",
    ]
    for title, names in {**SECTIONS, "Other names": others}.items():
        if names:
            blocks += [f"## {title}", *entries(names)]
    return "\n\n".join(blocks)


def entries(names):
    """Yield Markdown for the names. Objects such as `Dx` share the docstring of their class."""
    instances = {}
    for name in filter(is_instance, names):
        instances.setdefault(type(getattr(kronspec, name)), []).append(name)
    for kind, group in instances.items():
        yield f"### {', '.join(group)}\n\n{inspect.getdoc(kind)}"
    for name in names:
        if not is_instance(name):
            options = "\n    options: {merge_init_into_class: false}" * (name in NOT_BUILT_BY_USERS)
            yield f"::: kronspec.{name}{options}"


def is_instance(name):
    value = attrgetter(name)(kronspec)
    return not (inspect.isclass(value) or inspect.isroutine(value))
