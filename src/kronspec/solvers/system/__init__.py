"""Nonlinear equations and systems: Newton's method, eigenvalues and time."""
