"""Markov chain Monte Carlo by NumPyro, which the extra `bayes` installs.

The density is exp(-objective) within the bounds. The No-U-Turn sampler moves in unconstrained coordinates, which are
whitened by the fit's normal approximation, so that it starts out nearly tuned. The chains are judged by
rank-normalized R-hat, effective sample sizes and divergences. The models in `counts` share the sampler and the
diagnostics.

- `posterior`: `sample` and `Posterior`.
- `coordinates`: the transform from unconstrained, whitened coordinates to the parameters.
- `flat_priors`: the prior of a parameter that has no other.
- `nuts`: `Sampler`, and running the chains.
- `diagnostics`: summaries of draws, and whether the chains mixed.
"""
