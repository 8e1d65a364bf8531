"""`solve` and `eigs` for tensor trains: exponential sums, and sweeps with a KSP or an EPS."""
