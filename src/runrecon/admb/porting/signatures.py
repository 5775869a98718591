"""What the translation must know of ADMB's library: how many arguments each function takes, and what it returns."""

import re
from enum import Enum, auto
from typing import NamedTuple

from runrecon.admb.porting.types import DMATRIX, DVECTOR
from runrecon.cxx.value_types import BOOL, DOUBLE, INT, STRING, UNSIGNED, VOID, ValueType


class ResultRule(Enum):
    """How the type of a result follows from those of the arguments."""

    ELEMENTWISE = auto()  # It is real, with the largest rank among them.
    SAME_BASE = auto()  # It is an integer if they all are.
    FIRST = auto()
    SECOND = auto()


class Signature(NamedTuple):
    """The numbers of arguments that a function takes, and its result."""

    counts: tuple[int, ...]
    result: ValueType | ResultRule


_TABLE: list[tuple[str, tuple[int, ...], ValueType | ResultRule]] = [
    ("exp log log10 sqrt fabs sfabs floor ceil round", (1,), ResultRule.ELEMENTWISE),
    ("sin cos tan asin acos atan sinh cosh tanh", (1,), ResultRule.ELEMENTWISE),
    ("square cube fourth value gammln lgamma factln erf erfc log1p expm1 invlogit", (1,), ResultRule.ELEMENTWISE),
    ("cumd_norm inv_cumd_norm cumd_cauchy inv_cumd_logistic", (1,), ResultRule.ELEMENTWISE),
    ("mfexp", (1, 2), ResultRule.ELEMENTWISE),
    ("pow elem_prod elem_div atan2 fmod fmin fmax log_comb log_density_poisson", (2,), ResultRule.ELEMENTWISE),
    ("posfun posfun2 plogis log_negbinomial_density log_gamma_density", (3,), ResultRule.ELEMENTWISE),
    ("eplogis", (4,), ResultRule.ELEMENTWISE),
    ("abs", (1,), ResultRule.SAME_BASE),
    ("sum", (1,), ResultRule.SAME_BASE),
    ("min max", (1, 2), ResultRule.SAME_BASE),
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
    ("rowsum colsum diagonal first_difference second_difference", (1,), DVECTOR),
    ("column row", (2,), DVECTOR),
    ("pearson_residuals", (3,), DVECTOR),
    ("solve", (2, 4), ResultRule.SECOND),
    ("cubic_spline", (2,), DVECTOR),
    ("bicubic_spline", (4,), VOID),
    ("sort", (1, 2), ResultRule.FIRST),
    ("trans", (1,), ResultRule.FIRST),
    ("inv choleski_decomp symmetrize", (1,), DMATRIX),
    ("outer_prod identity_matrix", (2,), DMATRIX),
    ("to_lower to_upper", (1,), STRING),
]
LIBRARY = {name: Signature(counts, result) for names, counts, result in _TABLE for name in names.split()}

SYNONYMS = {
    "sqr": "square",
    "sumsq": "norm2",
    "cumd_logistic": "invlogit",
    "logit": "inv_cumd_logistic",
    "length": "strlen",
    "extract_diagonal": "diagonal",
    "extract_column": "column",
    "extract_row": "row",
}
LIBRARY |= {name: LIBRARY[same] for name, same in SYNONYMS.items()}

# By name and number of arguments: the positions of the numbers that a function changes and so returns, of the arrays
# that it fills, and of the numbers that C++ makes an int.
RETURNED = {
    ("solve", 4): (2, 3),
    ("posfun", 3): (2,),
    ("posfun2", 3): (2,),
    ("ln_det", 2): (1,),
    ("dmvlogistic", 3): (2,),
    ("dmvlogistic", 5): (3,),
}
FILLED = {("bicubic_spline", 4): (3,), ("dmvlogistic", 5): (2,)}
MADE_INT = {("column", 2): (1,), ("row", 2): (1,), ("sort", 2): (1,), ("identity_matrix", 2): (0, 1)}

OF_INTEGERS = {"column", "row", "rowsum", "colsum", "diagonal", "square", "norm2"}  # Of integers, they give integers.
OF_DATA = {"gammln": 0, "factln": 0, "log_comb": 0, "robust_regression": 2}  # It differs if all from here on are data.
# The rank that the first argument must have
FIRST_RANK = {
    **dict.fromkeys(["rowsum", "colsum", "diagonal", "trans", "inv", "det"], 2),
    **dict.fromkeys(["column", "row", "solve", "ln_det", "choleski_decomp"], 2),
    **dict.fromkeys(["first_difference", "second_difference", "outer_prod"], 1),
}

# Calls and settings that only steer ADMB's own memory, search and display.
HOUSEKEEPING = re.compile(
    r"RETURN_ARRAYS_(IN|DE)CREMENT|ad_begin_funnel|arrmblsize|(gradient_structure|df1b2variable)::(?!set_(NO|YES)_DER)\w+"
    r"|set_(stepnumber|stepsize|scalefactor)|assert|maxfn|iprint|crit|imax|min_improve"
    r"|maximum_function_evaluations|convergence_criteria"
)
OUTPUT = re.compile(r"f?printf|ad_printf|f?puts|fflush|getchar|system|remove|save_gradients|(wrt|open|close)_r_\w+")
CLOCK = re.compile(r"c?time|difftime|clock|strftime|localtime")
DRAWS = re.compile(r"s?rand\w*|rmvlogistic|rnorm")
# Known functions that change none of their arguments, but for a generator, an &address, or a first that is text.
HARMLESS = re.compile(rf"{OUTPUT.pattern}|{CLOCK.pattern}|{DRAWS.pattern}|sprintf|str(cpy|cat)|itoa|\w*cumd_\w+")
