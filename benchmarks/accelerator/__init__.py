"""Checks and times the library on whatever device JAX has, beside the same machine's CPU."""
