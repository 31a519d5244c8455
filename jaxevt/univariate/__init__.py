"""Analysis of one variable's extremes."""
