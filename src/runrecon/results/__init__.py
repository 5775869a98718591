"""The public `Template`, `fit` and `Fit`: the engine, joined to ADMB's files and to what is known of a stock.

A fit assembles a problem from its arguments, finds the optimum, has `stock` review it, and tabulates it. The `Fit`
that results is plain data. Whatever is printed, saved or drawn comes from that alone, so a loaded fit serves as well.

- `template`: the public `Template`.
- `build`: from the arguments of `fit` to a problem.
- `single_fit`: the function `fit`.
- `fit`: the class `Fit`, and its folder.
- `adjustments`: ties and ADMB's conventions, in a fit's tables.
- `laplace_extras`: bias correction, one-step residuals and the check of the Laplace approximation, as columns.
- `exhibits`: a template's own tables and figures.
- `aic`: Akaike's information criterion.
- `value_names`: names for parameters and reported values that share a table.
"""
