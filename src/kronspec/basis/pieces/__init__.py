"""An axis that is cut into pieces: its basis, its Galerkin equations and its refinement."""
