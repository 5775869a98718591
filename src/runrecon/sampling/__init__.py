"""Markov chain Monte Carlo by NumPyro, which the extra `bayes` installs."""
