"""Whole analyses, each a thin layer on the fits."""
