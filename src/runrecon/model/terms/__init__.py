"""The distributions that a template can state, each a subclass of `likelihood.Term` with a function that makes it.

A term splits its negative log likelihood into a share for each cell. Where cells depend on each other, each share
is conditional on the cells before it. Leave-out, weights and one-step residuals then work alike for every term.

    gaussian      Normal and lognormal, with the SD given or concentrated out.
    continuous    Gamma, beta and Student t.
    counts        Poisson, binomial and negative binomial.
    compositions  Multinomial and Dirichlet-multinomial.
    multivariate  Multivariate normal and lognormal.
    processes     AR(1) and random walk.
    special       Special functions that several of these share.
    packing       Cheaper forms of the terms whose cells are independent.
    by_name       The class behind each distribution's name, for results that have only the name.

A new distribution lists its names in `_NAMES`, and its class goes in `by_name`. If its `_nll` leaves constants out,
it gives them in `_omitted_constants`. A fit with a term that is not in `by_name` has no AIC.
"""
