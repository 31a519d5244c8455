"""Joint models of two variables."""
