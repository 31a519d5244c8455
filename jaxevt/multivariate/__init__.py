"""Dependence between the extremes of several variables."""
