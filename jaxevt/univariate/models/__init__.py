"""What is fitted: families, their likelihoods, and parameters that follow covariates."""
