"""Exact Hessians from few Hessian-vector products, and linear algebra with them.

A dense Hessian takes one product for each parameter. Where most of its entries are zero, columns that share no row
can be multiplied together and told apart afterwards. Three structures are used. A Hessian of yearly parameters is a
block arrowhead. A sum of cells that each hold a few parameters has element Hessians. That of random effects is any
sparse matrix, which is found by probing, coloured, and factorized as L D L'. Each structure is only a guess until it
reproduces one more exact product. All of this must run inside XLA, which is why it is not left to CHOLMOD.

- `products`: Hessian-vector products, the probe vector that checks a structure, and unchecked indexing.
- `arrowhead`: the block arrowhead pattern, its Hessian, and its inverse.
- `elements`: element Hessians, assembled into an arrowhead.
- `sparsity`: detecting a sparsity pattern from products, and addressing its entries.
- `colouring`: the greedy colouring of a pattern, and reading entries from coloured products.
- `linear_predictors`: the Hessian of crossed effects as J' F J.
- `ordering`: the symbolic factorization: elimination order, fill and tiles.
- `sparse_ldl`: the numeric factorization, solves, and the selected inverse.
"""
