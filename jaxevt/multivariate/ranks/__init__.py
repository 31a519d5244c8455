"""Ranks of a table, and correlations of them."""
