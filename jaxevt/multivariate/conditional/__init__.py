"""The conditional extremes model (Heffernan and Tawn 2004)."""
