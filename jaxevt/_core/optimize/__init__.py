"""Minimisers and roots, their derivatives, and profiles."""
