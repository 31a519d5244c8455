"""Machinery that every estimator shares. Nothing here is public by this path."""
