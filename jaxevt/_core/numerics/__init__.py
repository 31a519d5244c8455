"""Numerical building blocks, shaped for XLA."""
