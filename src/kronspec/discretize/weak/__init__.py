"""Equations on pieces: their terms in divergence form, and the Galerkin matrices of those."""
