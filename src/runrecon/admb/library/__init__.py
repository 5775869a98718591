"""ADMB's library, under ADMB's names, and what runs a ported model as ADMB would.

A ported model is ADMB's sections as Python functions of one object, `m`. `program` makes a template of them. The
sections before the fit run once on plain numbers, and the objects that they leave are frozen as the template's data.
The procedure is then recorded (see `runrecon.model.recording`) on a fresh copy of those objects. ADMB never resets an
object, so its evaluations can depend on earlier ones. To find out whether they do, its run is replayed at trial values:
what depends on the data and phases alone is carried over, and the rest gets a warning or is refused.

The functions here are themselves rewritten and recorded when a procedure calls them, so an `if` in one may be a branch
on a parameter. Every name that this module exports is released, as are the methods of `m`.

ADMB's functions:

- `arrays`: making, filling and rearranging arrays.
- `functions`: functions of numbers, element by element.
- `algebra`: sums, extremes, matrix algebra, splines and integrals.
- `densities`: likelihoods.
- `randoms`: random numbers.
- `text`: strings, output streams, and the ways in which a program stops.

Running a model:

- `programs`: `program`, which gives a template its fields.
- `objects`, `declared`, `files`: `m`, its parameters, and the files that it reads.
- `setup_sections`: the sections before the fit, and the cache of their results.
- `evaluation`: one evaluation of the objective, recorded or on plain numbers.
- `at_estimates`: the .rep file, the printed parameters, and the starts that a model sets between phases.
- `source_lines`: the model's lines, for messages.

Dependence on earlier evaluations:

- `history`: the diagnosis, with its notices, warnings and refusals.
- `replay`: ADMB's run on plain numbers, at trial values.
- `trials`: comparisons of such a run with a fresh evaluation.
- `carry_over`: what to carry into each phase.
- `states`: copying, comparing and restoring the objects.
"""

# ruff: noqa: F401
from runrecon.admb.conventions import span
from runrecon.admb.library.algebra import (
    adromb,
    bicubic_spline,
    choleski_decomp,
    colsum,
    cubic_spline,
    cubic_spline_function,
    det,
    first_difference,
    inv,
    ln_det,
    ln_det_of_variables,
    max,
    mean,
    min,
    norm,
    norm2,
    outer_prod,
    rowsum,
    second_difference,
    solve,
    std_dev,
    sum,
    symmetrize,
    trace,
    var,
)
from runrecon.admb.library.arrays import (
    add_in_order,
    allocated,
    array,
    assigned,
    column,
    concatenate,
    diagonal,
    double,
    fill,
    fill_seqadd,
    filled,
    first_row,
    iarray,
    identity_matrix,
    imatrix,
    integer,
    ivector,
    listed,
    matrix,
    number,
    parts,
    row,
    row_of_variables,
    set_row,
    shift_down,
    shift_up,
    single,
    size_count,
    sort,
    trans,
    vector,
    zeros_like,
)
from runrecon.admb.library.densities import (
    dbeta,
    dbinom,
    dgamma,
    dinvgamma,
    dlnorm,
    dmultinom,
    dmvlogistic,
    dnbinom,
    dnbinom_tau,
    dnorm,
    dpois,
    dstudent_t,
    dunif,
    dzinbinom,
    log_density_poisson,
    log_gamma_density,
    log_negbinomial_density,
    normal_prior,
    pearson_residuals,
    regression,
    robust_regression,
    robust_regression_of_data,
)
from runrecon.admb.library.functions import (
    M_E,
    M_PI,
    acos,
    asin,
    atan,
    atan2,
    ceil,
    checked_int,
    cos,
    cosh,
    cube,
    cumd_cauchy,
    cumd_norm,
    elem_div,
    elem_prod,
    eplogis,
    erf,
    erfc,
    exp,
    expm1,
    fabs,
    factln,
    factln_of_data,
    floor,
    fmax,
    fmin,
    fmod,
    fourth,
    gammln,
    gammln_of_data,
    idiv,
    imod,
    inv_cumd_logistic,
    inv_cumd_norm,
    invlogit,
    isfinite,
    isinf,
    isnan,
    lgamma,
    log,
    log1p,
    log10,
    log_comb,
    log_comb_of_data,
    mfexp,
    plogis,
    posfun,
    posfun2,
    pow,
    pow_to_variable,
    round,
    sfabs,
    sin,
    sinh,
    sqrt,
    square,
    tan,
    tanh,
    unsigned,
    value,
    withinbound,
)
from runrecon.admb.library.programs import program
from runrecon.admb.library.randoms import (
    fill_multinomial,
    fill_randbi,
    fill_randn,
    fill_randu,
    randn,
    random_number_generator,
    randu,
)
from runrecon.admb.library.text import (
    adstring_array,
    atof,
    missing_return,
    not_translated,
    stop,
    strcmp,
    strlen,
    substring,
    text_of,
    to_lower,
    to_upper,
)
from runrecon.admb.tokens import atoi
