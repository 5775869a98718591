"""The rest of the yearly assessment: `from runrecon import assessment`.

Each method is arithmetic on yearly runs, which come from a fit or from a plain table, and none fits a model of its own.
A brood table shares each year's run among the years that spawned it, by that year's ages. The forecast is last year's
run, with the errors that such a forecast has had (Larson 2024). The sonar revision puts Bendix counts in DIDSON units
by regressions and ratios for each stratum (Buck et al. 2012).

Files:
    column_mapping    Reading a table whose columns have the user's own names.
    runs              Yearly runs and escapements, from a fit, its folder or a table.
    ages              Ages as column names, in European, Gilbert-Rich or total notation; `total_ages`.
    compositions      Age compositions by year.
    broods            `brood`, with the covariance of its logs by the delta method.
    forecasting       `forecast`.
    sonar_conversion  `sonar_daily` and `sonar_ratios`: from Bendix to DIDSON units.
    sonar_revision    `sonar_runs`: the runs and escapements in those units.
    figures           The figures of `brood` and `sonar_runs`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
