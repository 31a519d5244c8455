"""Independent references and data that tests and benchmarks share."""
