"""All that relies on the internals of JAX and XLA. When JAX changes, this is the package to check.

A jaxpr is JAX's trace of a function: a list of equations, each of which applies a primitive, and some of which hold
further jaxprs. There are three ways through one, all in `jaxprs`: `walk` visits the equations, `rewrite` replaces
some, and `interpret` evaluates them on values of any kind. Each pass here is one of these with a table of rules by
primitive. Where a missing rule could hide a mistake, the pass raises `UnsupportedJax`. No module here knows of models.

jaxprs:        `walk`, `rewrite` and `interpret`.
primitives:    Which primitives run other jaxprs or index arrays, and how their inputs and parameters are laid out.
source_info:   The Python calls that an equation came from.
digests:       Hashes of what a jaxpr computes, which are the keys of compiled programs.
index_sites:   The static analysis that finds the indices that might be out of range.
index_checks:  The evaluation that checks those indices.
strong_zeros:  Derivatives in which 0 * inf is 0.
hoisting:      Loop-invariant code motion.
linearity:     The linear predictors of a function, for the Hessian of crossed random effects.
executables:   Saving and loading compiled programs.
xla_options:   The compiler's options, and the two that must be set as JAX starts.
"""
