"""Fields as tensor trains: sampling at points, interpolation, sizes and arithmetic."""
