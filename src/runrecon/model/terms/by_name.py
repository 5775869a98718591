"""The class behind each distribution's name. A saved fit has the names of its terms, but not the terms."""

from runrecon.model.likelihood import Term
from runrecon.model.terms.compositions import _Composition
from runrecon.model.terms.continuous import _Beta, _Gamma, _StudentT
from runrecon.model.terms.counts import _Binomial, _NegativeBinomial, _Poisson
from runrecon.model.terms.gaussian import _Gaussian
from runrecon.model.terms.multivariate import _Multivariate
from runrecon.model.terms.processes import _Ar1, _RandomWalk

_CLASSES: tuple[type[Term], ...] = (
    _Gaussian, _Gamma, _Beta, _StudentT, _Poisson, _Binomial, _NegativeBinomial, _Composition, _Multivariate, _Ar1,
    _RandomWalk,
)  # fmt: skip

TERM_CLASSES = {name: kind for kind in _CLASSES for name in kind._NAMES}
