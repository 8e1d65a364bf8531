"""The error estimate of `solve`, `eigs` and `evolve`, in every format.

Decay gives a first figure, which is final if all has decayed to rounding. Otherwise the error is
solved for on a finer space. docs/method.md derives both.
"""
