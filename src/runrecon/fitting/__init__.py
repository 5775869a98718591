"""From a problem to its optimum: the estimates, the verdict and the standard errors.

A fit compiles a few kernels of the model, gives them to the searches of `optimize`, and describes where those end.
With random effects the searches get the Laplace approximation instead. Either way the result is an `Optimum`, whose
SEs come by the delta method from the exact Hessian. Many refits of one model are compiled whole as a batch, which
hands any case that is not plain back to the single fit.

- `optimum`: the entry points: a fit from the start, a refit, and a look at a given point.
- `kernels`: the kernels of a model without random effects, and the `Objective` over them.
- `random_effects`: the search and the description of a model with random effects, and its profile refits.
- `outcome`: a model's components and reported values at one point.
- `result`: `Optimum`, the delta method and intervals.
- `cross_check`: choosing between the ends of two searches.
- `failures`: the lines at which a template written with loops failed during a search.
- `term_checks`: the data that terms refuse, the parameters that they cover, and starts that cannot be used.
- `batch`: a batch of refits as one kernel.
- `batch_effects`: its search with random effects.
- `tabulation`: an optimum as named columns.
- `summary`: those tables as text.
"""
