"""The shell Mat, the Laplace-like PC and the options database."""
