"""Minimizing within bounds, phase by phase, and judging where a search ended.

A single fit is driven from Python over any `Objective`: a model's own, or its Laplace approximation. It runs jaxopt's
L-BFGS-B and a trust-region Newton search, and both end in Newton steps and the same optimality check. A batch of
refits runs a projected Newton search that is compiled whole. That is much quicker for each refit but takes seconds more
to compile, and it accepts only plain minima, leaving any other end to the single fit. No test of convergence depends
on the units of the parameters or of the objective.

- `tolerances`: every tolerance of convergence, and the rules that the host and the compiled searches share.
- `objective`: the `Objective` protocol, and its restriction to one phase.
- `lbfgsb`: jaxopt's L-BFGS-B.
- `trust_region`: trust-region Newton steps, with L-BFGS steps between Hessians.
- `gradient_root`: solving for a zero gradient, in models that cut derivatives.
- `optimality`: the optimality check at the end of a search.
- `verdict`: that check in words, with each parameter's status.
- `search`: the searches of a single fit: phases, warm starts and restarts.
- `projected_newton`: the compiled search of a batch.
"""
