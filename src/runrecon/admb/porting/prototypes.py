"""The parameters of the functions that ADMB 13.2 and its contributed libraries declare, and of those of C's math.h.

They compete with a model's own functions of the same names. A parameter is a letter for its type: b for bool, i for
int, d for double, p for prevariable, v for dvariable, r for random_number_generator. After it come the rank of an
array, & for a reference that is not const, and = if it has a default. So d1p is (dvector, prevariable).
"""

import re
from collections import defaultdict
from functools import cache

from runrecon.admb.porting.types import DVARIABLE, PREVARIABLE
from runrecon.cxx.dialect import Formal
from runrecon.cxx.value_types import BOOL, DOUBLE, GENERATOR, INT, ValueType

_LETTERS = {"b": BOOL, "i": INT, "d": DOUBLE, "p": PREVARIABLE, "v": DVARIABLE, "r": GENERATOR}
_TABLE = """
abs:d,i acos:d,d1,p,v1 address:p admax:ii ADMB_getcallindex:d,d1,d2,d3,d4,i,p,v1,v2,v3,v4& admin:ii adwait:d
ageLengthKey:d1d1d1,v1v1d1 ALK:v1v1d1 allocated:d1,d2,d3,d4,i1,i2,i3,v1,v2,v3,v4 as_factor:d1d= asin:d,d1,p,v1
atan:d,d1,p,v1 atan2:d1d,d1d1,dd,dd1,dp,dv1,pd,pp,v1d,v1v1 atlas_solve_spd:d2d1,d2d1i&,d2d2 atlas_solve_spd_trans:d2d2
avg:dd,pp besselI:di,vi besselJ:di,vi besselK:di,vi besselY:di,vi beta_deviate:dddd=,pppd= betacf:dddi=,vvvi=
betai:dddi=,vvvi= bicubic_spline:d1d1v2&v2& bounded_cumd_norm:dd,pd bounded_multivariate_normal:id1d1d2&dr,id1d1d2&dr&
bounded_multivariate_normal_mcmc:id1d1d2&dd1r bounded_multivariate_normal_sobol:id1d1d2&dr
bounded_multivariate_uniform:id1d1d2&dr& bounded_multivariate_uniform_mcmc:id1d1d2&dd1r
bounded_robust_multivariate_normal:id1d1d2&d2ddr& bounder:dddd,pddd boundp:ddd,dddd,pddp,pddpd,v1ddv
boundpin:ddd,pdd,pddd ceil:d choleski_decomp:d2,v2 choleski_decomp_error:d2i& choleski_decomp_neghess_error:d2i&
choleski_decomp_positive:d2d,d2i choleski_solve_error:d2d1&i& choleski_solve_neghess_error:d2d1&i& chr:i clean:i1&i
colsum:d2,d2i,i2,i2i,v2,v2i column:d2i,i2i,v2i column_print:d1 column_value:v2i column_vector:d1,v1
copy_value_from_vector:d1d1i,d2d1i,dd1i copy_value_to_vector:pd1i,v1d1i,v2d1i,v3d1i cos:d,d1,d2,d3,p,v1,v2,v3
cosh:d,d1,p,v1 count_factor:d1d,i1 csolve:d2d1 cube:d,d1,d2,d3,p,v1,v2,v3 cubic_spline:v1d1 cumbvn:vvv,vvvvv
cumd_bivariate_normal:pppi cumd_cauchy:d,p cumd_exp:d cumd_exponential:d,p cumd_gamma:dd,vv cumd_logistic:d,p
cumd_mixture:d cumd_mixture_02:d cumd_norm:d,dd,p cumd_norm_logistic:dd,pd cumd_normal_cauchy_mixture:pd,v1d
cumd_normal_mixture:pd,v1d cumd_pareto:d1dd,ddd,ppp,v1pp cumd_upper_trunc_pareto:d1dd,pppp,v1ppp dbeta:vdd,vpp,vvv
dbinom:pdd,ppd,ppp,pv1v1,v1pv1,v1v1p,v1v1v1 density_cauchy:d derch:dd1d1ii det:d2,v2 dfatan1:vddp dfboundp:pdd
dflogistic:ddd,ddp dfposfun:dd,pd dfposfun1:dd dftinv:ddd dgamma:d1pp,d1pv1,d1v1p,d1v1v1,vdd,vvv diagonal:d2,i2,v2
diagonal_matrix:d1,v1 dinvgamma:vdd dlnorm:pdd,ppd,ppp,v1dd,v1pd,v1pp dmax:dd dmin:dd dmultinom:d1v1,d2v2v2&d&d
dmvlogistic:d2v2d&,d2v2v2&d&d dnbinom:d1v1p,d1v1v1,dpp dnbinom_tau:d1v1p,d1v1v1,dpp
dnorm:d1pp,d1ppb,d2v2,pdd,pddb,v1,v1d,v1d1,v1dd,v1p,v1v1 dot:d2d2 doubleEqual:ddi dpois:dp,pp dstudent_t:v1v1
dtweedie:dv&v&v&b dunif:vdd dzinbinom:d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp eigenvalues:d2,v2 eigenvectors:d2,d2d1,v2
elem_div:d1d1,d1v1,d2d2,d2v2,d3d3,d3v3,v1d1,v1v1,v2d2,v2v2,v3d3,v3v3
elem_prod:d1d1,d1v1,d2d2,d2v2,d3d3,d3v3,v1d1,v1v1,v2d2,v2v2,v3d3,v3v3 empirical_covariance:v2,v2i2 eplogis:d1ddd,v1vvv
erf:d erfc:d exp:d,d1,d2,d3,d4,p,v1,v2,v3,v4 expdev:r expm:d2,v2 expm1:d extract_column:d2i,v2i extract_row:d2i,v2i
fabs:d,d1,d2,d3,p,v1,v3 factln:d,d1,v,v1 ffmax:dd ffmin:dd fill:d2d1,v2v1 first_difference:d1,v1 floor:d fmax:dd fmin:dd
fmmdisp:d1d1iii= fmod:dd fourth:d gamma_density:ddd,pdd,vvv gamma_deviate:dd,pp gammln:d,d1,p,v1 gasdev:r
gauss_hermite:d1d1 gauss_legendre:d1d1,ddd1d1
generalized_Ricker1:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp
generalized_Ricker2:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp get_eigen_values:d1d1,d1d1d2,v1v1
get_ft:d1&dd2d1,d1&dd2d1d1,ddd1d1 ghk:d1d1d2d2,d1d1d2d2i,v1v1v2d2,v1v1v2d2i ghk_choleski:d1d1d2d2 ghk_choleski_m:v1v2d2
ghk_choleski_m_cauchy:v1v2d2 ghk_choleski_m_logistic:v1v2d2 Gompertz:d1pp,d1pv1,d1v1p,d1v1v1,dpp gradcalc:id1
Hassell:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp
Hill:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp histogram:ddid1
HollingII:d1pp,d1pv1,d1v1p,d1v1v1,dpp HollingIII:d1pp,d1pv1,d1v1p,d1v1v1,dpp
HollingIV:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp identity_matrix:ii inv:d2,d2di,p,v2
inv_cumd_beta_stable:dddd=,pppd= inv_cumd_cauchy:d,p inv_cumd_exp:d inv_cumd_exponential:d,p inv_cumd_gamma:dd,pp
inv_cumd_logistic:d,p inv_cumd_mixture:d inv_cumd_mixture_02:d inv_cumd_norm:d,p,v1 inv_cumd_norm_logistic:dd,pd
inv_cumd_normal_logistic_mixture:dd,pd inv_cumd_normal_mixture:dd,pd inv_cumd_pareto:d1dd,ddd,ppp,v1pp
inv_cumd_t:ddd=,ppd= inv_cumd_upper_trunc_pareto:d1ddd,dddd,v1ppp invlogit:v invLogitProp:v1 itoa:ii jacobcalc:id2
kludge_cumd_cauchy:p ldexp:pi lgamma:d ln_det:d2i&,v2,v2i& ln_det_choleski:v2 ln_det_choleski_error:v2i&
ln_pareto_density:ppp,v1pp ln_pareto_upper_trunc_density:v1ppp ln_upper_trunc_pareto_density:pppp,v1pp
log:d,d1,d2,d3,d4,p,v1,v2,v3,v4 log10:d,d1,p,v1 log1p:d log_comb:d1d1,d1v1,dd,dd1,dv,dv1,v1d1,v1v1,vd,vd1,vv,vv1
log_density_cauchy:d log_density_negbinomial:ddd log_density_poisson:dd,dp log_der_logistic:ddp
log_gamma_density:ddd,pdd,vvv log_negbinomial_density:ddd,dpp logistic:d1pp,d1pv1,d1v1p,d1v1v1,ddd,ddp,dpp
logistic3:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp
logisticK:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp logitProp:v1
lower_triagnular_solve_trans:d2d1 lower_triagular_solve:d2d1 lower_triangular_choleski_decomp_positive:d2i
lower_triangular_ln_det:d2,d2i&,v2,v2i& lower_triangular_solve:d2d1,v2v1 ludcmp:d2i1d ludcmp_index:d2i1d
make_indvar_list:v1 MAT:d1ii,v1ii matrix2vector:d2i,v2i max:d1,d2,dd,i1,i2,ii,iii,v1 Max:i1 mean:d1,d2,d3,v1,v2,v3
mf_upper_bound:ddp&,pdp& mf_upper_bound2:vdv& mfexp:d,d1,d1d,d2,d2d,d3,d3d,d4,dd,p,pd,v1,v1d,v2,v2d,v3,v3d,v4
Michaelis_Menten1:d1pp,d1pv1,d1v1p,d1v1v1,dpp Michaelis_Menten2:d1pp,d1pv1,d1v1p,d1v1v1,dpp min:d1,d2,dd,i1,ii,v1
monomolecular:d1pp,d1pv1,d1v1p,d1v1v1,dpp multifan:d2v2i,dd1v1d&,id2v2d& ncount_checker:ii nd2fboundp:dddd
ndfboundp:dddd ndfboundp_mc:dddd neff:d1v1 nllBeta:d1vv,ddd,dvv,v1dd,v1vv,vdd,vdv,vvd,vvv
nllBinomial:d1v1v,ddd,dvv,v1d1d,v1v1v,vdd,vvv nllDirichlet:d1d1,d1v1,v1d1,v1v1
nllGamma:d1dd,d1vv,ddd,dvv,v1dd,v1vv,vdd,vdv,vvd,vvv nllInverseGamma:d1vv,ddd,dvv,v1dd,v1vv,vdd,vvv
nllLognormal:d1v1v,d1vv,ddd,dvv,v1d1d,v1dd,v1v1v,v1vv,vdd,vdv,vvd,vvv
nllLognormal2:d1v1v,d1vv,dvv,v1d1d,v1dd,v1v1v,v1vv,vdd,vvv nllMultiNomial:d1d1,d1v1,v1d1,v1v1
nllNegativeBinomial:d1vv,ddd,dvv,v1dd,v1vv,vdd,vdv,vvd,vvv nllNegativeBinomial2:ddd,dvv,vdd,vdv,vvd,vvv
nllNormal:d1dd,d1v1v,d1vv,ddd,dvv,v1d1d,v1dd,v1v1v,v1vv,vdd,vdv,vvd,vvv
nllNormal2:d1v1v,d1vv,dvv,v1d1d,v1dd,v1v1v,v1vv,vdd,vvv nllPoisson:d1v,dd,dv,v1d,v1v,vd,vv nograd_assign:d,d1,d2
nograd_assign_column:v2d1i nograd_assign_row:v2d1i nograd_assign_trans:d2
nonrectangular_hyperbola:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp norm:d1,d2,d3,v1,v2,v3
norm2:d1,d2,d3,i1,v1,v2,v3 norm_to_gamma:ddd=,ppd= normal_tail_right:d normalize_p:v1&v normalized_gauss_hermite:d1d1
old_inv_cumd_beta_stable:dddd= orthpoly:ii,iii orthpoly2:iiii orthpoly_constant_begin:iii
orthpoly_constant_begin_end:iiiii outer_prod:d1d1,d1v1,v1d1,v1v1 pareto_density:ppp,v1pp pbeta:dddi=,vvvi=
posfun:ddd,v1&d1v&,v1dp,v2&d2v&,vdp posfun2:ddd,vdp positive_definite_matrix:v2dv&
pow:d1d,d1d1,d1i,d1p,d1v1,d2d,d2i,d2p,d3i,dd,dd1,dp,i1i,ii1,pd,pp,pv1,v1d,v1d1,v1i,v1p,v1v1,v2d,v2i,v2p,v3i
probing_bounded_multivariate_normal:id1d1d2&ddr probing_bounded_multivariate_normal_mcmc:id1d1d2&dd1dr pvm_pack:p,v1,v2
pvm_unpack:p,v1,v2 qbeta:dddd=,vvvd= randn:r randnegbinomial:ddr randpoisson:dr randu:r rbeta:ddr& rdirichlet:d1r&
read_covariance_matrix:d2ii&d1& read_old_scale:i& regression:d1d1,d1v1 restore_value_from_vector:pd1i,v1d1i,v2d1i,v3&d1i
rgamma:ddr&,dr& Ricker:d1pp,d1pv1,d1v1p,d1v1v1,dpp rlnorm:ddr& rmvlogistic:d1di rnorm:ddr&
robust_normal_logistic_mixture_deviate:dd= robust_normal_mixture_deviate:dd=,pd= robust_regression:d1v1d=,d1v1v
robust_regression_fixed:d1v1d= round:d row:d2i,v2i row_vector:d1,v1 rowsum:d2,i2,v2 runif:ddr& sample:d1iir
save_double_value:d save_gradients:d1 save_int_value:i second_difference:d1,v1 send_dv3_to_master:v3
set_covariance_matrix:d2 set_gauss_covariance_matrix:d2
set_value:pv1i,pv1id,pv1iddv,pv1iddvd,v1v1i,v1v1id,v1v1iddv,v1v1iddvd,v2v1i,v2v1id,v2v1iddv,v2v1iddvd,v3&v1i,v3&v1iddv
set_value_exp:pv1iddvd
set_value_inv:d1d1i,d1d1idd,d2d1i,d2d1idd,d3d1i,d3d1idd,dd1i,dd1idd,pd1i,pd1id,pd1idd,pd1iddd,v1d1i,v1d1id,v1d1idd
set_value_inv:v1d1iddd,v2d1i,v2d1id,v2d1idd,v2d1iddd,v3d1i,v3d1idd set_value_inv_exp:pd1iddd
set_value_inv_mc:ddd,pdd,v1d1idd set_value_inv_partial:d1d1ii,d1d1iidd,d2d1ii,d3d1ii,v1d1ii,v1d1iidd,v2d1ii
set_value_mc:ddd,v1v1idd set_value_partial:v1v1ii,v1v1iiddv,v2v1ii,v3&v1ii sfabs:d,d1,p,v1 sgamma:dr sgn:d1,v1
Shepherd:d1ppp,d1ppv1,d1pv1p,d1pv1v1,d1v1pp,d1v1pv1,d1v1v1p,d1v1v1v1,dppp sigmoid:d,p,v1 sin:d,d1,d2,d3,p,v1,v2,v3
singval_decomp:d2 sinh:d,d1,p,v1 size_count:d1,d2,d3,d4,v1,v2,v3,v4 size_count_partial:d1i,d2i,d3i,v1i,v2i,v3i
solve:d2d1,d2d1dd&,d2d2,v2v1,v2v1p&p,v2v2 sort:d1i1i=,d1i=,d2ii=,i1i1i=,i1i=,i2ii=,v1i= splie2:d1d1v2 splin2:d1d1v2v2&dd
spline:d1v1dd splint:d1v1v1d sqr:d1,d2,d3,p,v1,v2,v3 sqrt:d,d1,d2,d3,d4,p,v1,v2,v3,v4 square:d,d1,d2,d3,i1,p,v1,v2,v3
std_dev:d1,v1 str:di=i=,dii,i sub_unallocated:d1,d2,d3,d4,i1,i2,i3,v1,v2,v3,v4 sum:d1,d2,d3,d4,i1,i2,v1,v2,v3,v4
sumsq:d1,d2,d3,i1,v1,v2,v3 symmetrize:d2,v2 tan:d,d1,d2,d3,p,v1,v2,v3 tanh:d,d1,p,v1 tensor_prod:v2v2
theta_logistic:d1pppp,d1ppv1p,d1pv1pp,d1pv1v1p,d1v1ppp,d1v1pv1p,d1v1v1pp,d1v1v1v1p,dpppp trans:d2,i2,v2 unique:d1
use_shape:d2,v2 value:p,v1,v2,v3 var:d1,v1 VEC:d2,v2 vector2matrix:d1&iii,v1iii withinbound:iii zero_print:d1
"""


@cache
def _formal(word: str) -> Formal:
    element = _LETTERS[word[0]]
    rank = word[1:].rstrip("&=")
    value_type = ValueType(element.base, int(rank), element.differentiable) if rank else element
    return Formal(value_type, mutable="&" in word, optional="=" in word)


def _parse_table() -> dict[str, list[list[Formal]]]:
    prototypes = defaultdict(list)
    for entry in _TABLE.split():
        name, forms = entry.split(":")
        for form in forms.split(","):
            prototypes[name].append([_formal(word) for word in re.findall(r"[a-z]\d?&?=?", form)])
    return dict(prototypes)


PROTOTYPES = _parse_table()

# These return a prevariable, as the operators do. The others that carry derivatives return a dvariable.
RETURN_PREVARIABLE = {
    *("exp", "log", "log10", "sqrt", "pow", "sqr", "cube", "fabs", "sfabs", "cumd_norm"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
}
