"""Tail indices from the largest values."""
