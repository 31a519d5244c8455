"""Runs a function written for one series over a batch."""
