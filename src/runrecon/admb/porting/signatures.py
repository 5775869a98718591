"""What the translation must know of ADMB's library: how many arguments each function takes, and what it returns."""

import re
from typing import NamedTuple

from runrecon.admb.porting.kinds import BOOL, DOUBLE, INT, STRING, UNSIGNED, VOID, Kind


class Signature(NamedTuple):
    """A `result` of "each" has the largest rank given. "own" is whole if its arguments are, and a number."""

    counts: tuple[int, ...]
    result: Kind | str


VECTOR, MATRIX = Kind("double", 1), Kind("double", 2)
_TABLE: list[tuple[str, tuple[int, ...], Kind | str]] = [
    ("exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh fabs sfabs floor ceil round", (1,), "each"),
    ("square cube fourth value gammln lgamma factln erf erfc log1p expm1 invlogit", (1,), "each"),
    ("cumd_norm inv_cumd_norm cumd_cauchy inv_cumd_logistic", (1,), "each"),
    ("mfexp", (1, 2), "each"),
    ("pow elem_prod elem_div atan2 fmod fmin fmax log_comb log_density_poisson", (2,), "each"),
    ("posfun posfun2 plogis log_negbinomial_density log_gamma_density", (3,), "each"),
    ("eplogis", (4,), "each"),
    ("abs", (1,), "own"),
    ("sum", (1,), "own"),
    ("min max", (1, 2), "own"),
    ("norm norm2 mean var std_dev det trace randu randn atof", (1,), DOUBLE),
    ("ln_det", (1, 2), DOUBLE),
    ("regression dpois dmultinom dstudent_t", (2,), DOUBLE),
    ("robust_regression", (2, 3), DOUBLE),
    ("dnorm", (1, 2, 3), DOUBLE),
    ("dlnorm dbeta dgamma dinvgamma dbinom dunif dnbinom dnbinom_tau", (3,), DOUBLE),
    ("dzinbinom", (4,), DOUBLE),
    ("dmvlogistic", (3, 5), DOUBLE),
    ("size_count", (1,), UNSIGNED),
    ("atoi strlen", (1,), INT),
    ("strcmp", (2,), INT),
    ("allocated isnan isinf isfinite", (1,), BOOL),
    ("withinbound", (3,), BOOL),
    ("rowsum colsum diagonal first_difference second_difference", (1,), VECTOR),
    ("column row", (2,), VECTOR),
    ("pearson_residuals", (3,), VECTOR),
    ("solve", (2, 4), "second"),
    ("cubic_spline", (2,), VECTOR),
    ("bicubic_spline", (4,), VOID),
    ("sort", (1, 2), "first"),
    ("trans", (1,), "first"),
    ("inv choleski_decomp symmetrize", (1,), MATRIX),
    ("outer_prod identity_matrix", (2,), MATRIX),
    ("to_lower to_upper", (1,), STRING),
]
LIBRARY = {name: Signature(counts, result) for names, counts, result in _TABLE for name in names.split()}

SYNONYMS = {
    **{
        "sqr": "square",
        "sumsq": "norm2",
        "cumd_logistic": "invlogit",
        "logit": "inv_cumd_logistic",
        "length": "strlen",
    },
    **{"extract_diagonal": "diagonal", "extract_column": "column", "extract_row": "row"},
}
LIBRARY |= {name: LIBRARY[same] for name, same in SYNONYMS.items()}

# By name and number of arguments: the numbers that a function changes, and the arrays that it fills.
OUTS = {
    ("solve", 4): (2, 3),
    ("posfun", 3): (2,),
    ("posfun2", 3): (2,),
    ("ln_det", 2): (1,),
    ("dmvlogistic", 3): (2,),
    ("dmvlogistic", 5): (3,),
}
FILLED = {("bicubic_spline", 4): (3,), ("dmvlogistic", 5): (2,)}
WHOLE = {("column", 2): (1,), ("row", 2): (1,), ("sort", 2): (1,), ("identity_matrix", 2): (0, 1)}  # Made an int
OF_INTEGERS = {"column", "row", "rowsum", "colsum", "diagonal", "square", "norm2"}  # Of integers, they give integers.
OF_DATA = {"gammln": 0, "factln": 0, "log_comb": 0, "robust_regression": 2}  # It differs if all from here on are data.
OF_ARRAYS = {
    **dict.fromkeys(["rowsum", "colsum", "diagonal", "trans", "inv", "det"], 2),
    **dict.fromkeys(["column", "row", "solve", "ln_det", "choleski_decomp"], 2),
    **dict.fromkeys(["first_difference", "second_difference", "outer_prod"], 1),
}  # The rank of the first argument

# Calls and settings that only steer ADMB's own memory, search and display.
HOUSEKEEPING = re.compile(
    r"RETURN_ARRAYS_(IN|DE)CREMENT|ad_begin_funnel|arrmblsize|(gradient_structure|df1b2variable)::(?!set_(NO|YES)_DER)\w+"
    r"|set_(stepnumber|stepsize|scalefactor)|assert|maxfn|iprint|crit|imax|min_improve"
    r"|maximum_function_evaluations|convergence_criteria"
)
OUTPUT = re.compile(r"f?printf|ad_printf|f?puts|fflush|getchar|system|remove|save_gradients|(wrt|open|close)_r_\w+")
# Known functions that change none of their arguments, but for a generator, an &address, or a first that is text.
CLOCK, DRAWS = re.compile(r"c?time|difftime|clock|strftime|localtime"), re.compile(r"s?rand\w*|rmvlogistic|rnorm")
HARMLESS = re.compile(rf"{CLOCK.pattern}|{DRAWS.pattern}|sprintf|str(cpy|cat)|itoa|\w*cumd_\w+")
