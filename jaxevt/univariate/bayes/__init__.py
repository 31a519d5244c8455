"""Posterior draws for any likelihood fit."""
