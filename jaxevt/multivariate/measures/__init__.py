"""Nonparametric measures of tail dependence."""
