"""Fitted models, and the questions that they answer."""
