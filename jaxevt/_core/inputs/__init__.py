"""Reads what users pass: arrays, labels and thresholds."""
