"""The priors and the posterior of the method GaussianProcess. Arrays in, moments out."""
