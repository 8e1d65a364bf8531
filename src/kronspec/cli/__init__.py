"""The `kronspec` command."""
