"""Compiled programs: their bounds, their settings, and the users' code in them."""
