"""The names that are built into problem files."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from ..equations.expression import TIME
from ..fields.box import MAX_GRID_DIMENSION, axis_names

FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + name: getattr(np, "arc" + name)
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "ln": np.log,
    "min": np.minimum,
    "max": np.maximum,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
}
REAL_ONLY = ("min", "max", "sign", "atan2", "arctan2")  # which need the order of the real line
COMPLEX_PARTS: dict[str, Callable[..., Any]] = {"real": np.real, "imag": np.imag, "conj": np.conj}
CONSTANTS = {"pi": math.pi, "e": math.e, "i": 1j}
CALCULUS = {"lap": 1, "grad": 1, "div": 1, "dot": 2}  # with their numbers of arguments
# Likewise. A file may define these names for itself.
UNRESERVED = {
    "where": 3,
    **dict.fromkeys(["delta", "sym", "transpose", "tr", "trace", *COMPLEX_PARTS], 1),
}
IDENTITY, NORMAL = ("id", "eye", "identity"), ("n", "normal")  # a file may define these too
LIKELY_MEANT = {
    "laplacian": "lap", "laplace": "lap", "nabla": "grad", "δu": "lap(u)", "δ": "lap", "pow": "^",
    "if": "where", "heaviside": "where", "step": "where", "dirac": "delta",
    "uxx": "u_xx", "uyy": "u_yy", "uzz": "u_zz", "ut": "u_t", "un": "u_n", "dudn": "u_n",
    "utt": "u_tt", "j": "i", "re": "real", "im": "imag",
}  # fmt: skip
VARIABLES = [*axis_names(MAX_GRID_DIMENSION), TIME.name]
DERIVATIVE_LETTERS = {*VARIABLES, "n"}


def is_free_name(name: str) -> bool:
    """Whether this is a name, and one that a file may give to a definition or an unknown."""
    is_built_in = name in {*VARIABLES, "lambda", "λ", "pi", "π", *FUNCTIONS, *CALCULUS}
    return bool(re.fullmatch(r"[^\W\d]\w*", name)) and not is_built_in
