"""Integrating random effects out by the Laplace approximation (Kristensen and others 2016)."""
