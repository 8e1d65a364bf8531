"""Nonlinear equations and systems on one space: a residual, its Jacobian, and a preconditioner."""
