"""Operators, conditions, and their discretization into Kronecker terms."""
