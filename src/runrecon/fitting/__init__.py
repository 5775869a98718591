"""From a problem to a `Fit`: the solver, the verdict and the standard errors."""
