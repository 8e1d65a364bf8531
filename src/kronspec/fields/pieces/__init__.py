"""Functions on a box that is cut into pieces: finding the cuts, and reading the decay."""
