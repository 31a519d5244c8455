"""Compiles every estimator for an A100 with NVIDIA's compiler. It needs no device."""
