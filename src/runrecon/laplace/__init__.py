"""Integrating random effects out by the Laplace approximation, as TMB does (Kristensen and others 2016).

The joint objective f(theta, u) has the effects u and the other parameters theta. For each theta an inner Newton search
finds the mode of u, and the marginal objective is f + log det H / 2 there, less a constant, where H is the sparse
Hessian of f in u. Its gradient and Hessian are exact. They come from the implicit function theorem, and nothing is
differentiated through the inner search. The searches of `optimize` then minimize it like any other objective.

- `joint`: f, and the split of the parameters into theta and u.
- `kernels`: what is computed on the device: H, the marginal derivatives, and Newton steps in u.
- `structure`: detecting and confirming the sparsity pattern of H.
- `inner_search`: the search for the modes.
- `marginal`: the marginal objective.
- `diagnostics`: what can go wrong, in words that name the block.
- `variances`: the variances of reported values at known theta.
- `bias_correction`: the epsilon method.
- `importance_sampling`: a check of the approximation.
- `one_step`: one-step-ahead residuals.
- `simulation`: drawing new effects.
- `profile`: the profile likelihood of a value that depends on the effects.
"""
