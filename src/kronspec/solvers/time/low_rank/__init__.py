"""Runs in Tucker format: Galerkin's method on bases that are renewed as the solution changes."""
