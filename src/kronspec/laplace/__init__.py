"""Solvers for Laplace-like equations, (Σ_k M⊗…⊗A_k⊗…⊗M + shift M⊗…⊗M) x = b.

Each axis has a pencil (A_k, M_k) of a stiffness and a mass matrix.

- `pencil` makes a pencil diagonal or quasi-triangular, by way of `inverted_pencil`.
- `solver` solves directly in those coordinates: by division, or else with `recursive`, which
  cuts the forms into `form_block`s and leaves the smallest equations to `leaf`.
- `inverse` applies that solver to any operator, exactly or as a preconditioner, and finds null
  modes and resonances with `spectrum`.
- `settings` has the choices that the PC's options make.
- `projection` solves in Tucker format, with the shifted solves of `banded`.
"""
