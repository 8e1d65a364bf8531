"""Tensor trains: the tensor, its rounding in the maximum norm, and cross approximation."""
