"""Extremograms of a series and of a table, and the test of independence."""
