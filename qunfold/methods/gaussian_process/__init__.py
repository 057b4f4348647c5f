"""The method GaussianProcess: its kernels, the likelihood of the data, and the posterior."""
