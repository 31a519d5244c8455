"""Measures the coverage of every interval, and the size and power of every test."""

from calibration import dependence, fits, hypotheses, jobs, joint, resampling, tails

__all__ = ["dependence", "fits", "hypotheses", "jobs", "joint", "resampling", "tails"]
