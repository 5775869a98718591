"""Salmon run-reconstruction models in JAX."""

from typing import TYPE_CHECKING

from runrecon._lazy import lazy_names

__version__ = "0.1.0"

if TYPE_CHECKING:
    from runrecon import admb as admb
    from runrecon import assessment as assessment
    from runrecon import counts as counts
    from runrecon import sensitivity as sensitivity
    from runrecon.errors import InputError as InputError
    from runrecon.fitting.fit import fit as fit
    from runrecon.fitting.result import Fit as Fit
    from runrecon.fitting.result import load as load
    from runrecon.model.assembly import build as build
    from runrecon.model.controls import Control as Control
    from runrecon.model.likelihood import Term as Term
    from runrecon.model.likelihood import concentrated_lognormal as concentrated_lognormal
    from runrecon.model.likelihood import lognormal as lognormal
    from runrecon.model.likelihood import negative_binomial as negative_binomial
    from runrecon.model.likelihood import normal as normal
    from runrecon.model.likelihood import safe_log as safe_log
    from runrecon.model.loading import example_data as example_data
    from runrecon.model.observations import Observations as Observations
    from runrecon.model.parameters import Parameter as Parameter
    from runrecon.model.problem import Problem as Problem
    from runrecon.model.quantities import Quantity as Quantity
    from runrecon.model.template import Template as Template
    from runrecon.model.values import Values as Values
    from runrecon.preparing.check import Check as Check
    from runrecon.preparing.check import check as check
    from runrecon.preparing.init import init as init
    from runrecon.reporting.comparison import Comparison as Comparison
    from runrecon.reporting.comparison import compare as compare
    from runrecon.reporting.publishing import figures as figures
    from runrecon.reporting.publishing import report as report
    from runrecon.sampling.nuts import Sampler as Sampler
    from runrecon.sampling.posterior import Posterior as Posterior
    from runrecon.sampling.posterior import sample as sample
    from runrecon.tables.columns import Columns as Columns
    from runrecon.tables.table import Table as Table
    from runrecon.verification.verify import Verification as Verification
    from runrecon.verification.verify import verify as verify

_EXPORTS = {
    "errors": ["InputError"],
    "fitting.fit": ["fit"],
    "fitting.result": ["Fit", "load"],
    "model.assembly": ["build"],
    "model.controls": ["Control"],
    "model.likelihood": [
        "Term",
        "concentrated_lognormal",
        "lognormal",
        "negative_binomial",
        "normal",
        "safe_log",
    ],
    "model.loading": ["example_data"],
    "model.observations": ["Observations"],
    "model.parameters": ["Parameter"],
    "model.problem": ["Problem"],
    "model.quantities": ["Quantity"],
    "model.template": ["Template"],
    "model.values": ["Values"],
    "preparing.check": ["Check", "check"],
    "preparing.init": ["init"],
    "reporting.comparison": ["Comparison", "compare"],
    "reporting.publishing": ["figures", "report"],
    "sampling.nuts": ["Sampler"],
    "sampling.posterior": ["Posterior", "sample"],
    "tables.columns": ["Columns"],
    "tables.table": ["Table"],
    "verification.verify": ["Verification", "verify"],
}
__all__, __getattr__, __dir__ = lazy_names(__name__, _EXPORTS, ["admb", "assessment", "counts", "sensitivity"])
