"""What templates are made of, and how a template, its data and settings become one problem.

A `Template` is a few functions of the user's. `assemble` runs its set-up functions once, on NumPy arrays, applies
the settings, and returns a `Problem`: a pytree whose objective and report are pure functions of the parameters. All
that an analysis may vary, such as observations, weights, controls and bounds, is a leaf of it, so one compiled
program serves every refit. Faults in the data and settings are collected, and raised together. Nothing is compiled.

What a template is written with:
    template        `Template`.
    parameters      `Parameter`, and the `Space` of flat starts, bounds and phases that the settings make of it.
    controls        `Control`, a constant that the settings may change.
    observations    `Observations`, and the `Table` that they come from.
    likelihood      `Term`, the base of every distribution; terms/ has the distributions.
    quantities      `Quantity`, a reported value.
    values          Labelled axes, and `Values`, which holds parameters or controls by name.
    array_types     `AnyArray`, the type of an array of NumPy or of JAX.
    recording/      Templates that are written with loops.

From the user's files to a problem:
    loading         Finding and running a template's file, and locating errors in it.
    scripts         The user's modules that it imports.
    inputs          Reading the data that it declares.
    settings        Reading the settings, and their [search] and [random_effects] sections.
    weights         The [weights] and [leave_out] sections.
    priors, ties    Priors and ties under [parameters].
    assembly        `assemble`, which puts all of these together.
    problem         `Problem`.

Telling whether a model has changed:
    closure_digest  A digest of all that its functions can reach.
    origins         Whether a module is the user's or a library's.
"""
