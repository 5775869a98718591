"""From tower, weir and sonar counts to escapement, after Matter and Tyers (2019): `from runrecon import counts`.

A tower's timed counts are a two-stage sample of the day, of shifts and of periods within them, and are expanded as
such. A weir's are whole days. A day that was not counted is taken from the sonar, whose fish are assigned to species by
a mixture model of their lengths; or else from a moving average; or else from a hierarchical model of run timing.
Equation numbers are the report's. `plan` is true for its printed methods, and false for the agency's practice.

Reading the tables that field crews keep:
    fields           The columns, names and options that the methods share.
    labels           The columns of river, site, bank, species and direction, and choosing rows by them.
    durations        How long each count lasted.
    tallies          One species' counts as a row for each, however the table spreads them.
    tower_layouts    A tower's counts and clarity ratings by date and time.
    daily_tables     Counts of whole days.
    history          Past seasons, by year and day.
    sonar_files      A sonar's fish, by bank and block of time.

Estimating:
    expansion        The two-stage expansion of timed counts to a day.
    daily_estimates  Each day from its best source, moving averages, and the season's total.
    towers           `tower`.
    weirs            `weir`.
    sonar            `mixture`.
    run_timing       `timing`.
    seasons          `season`, which joins those four.
    carcasses        `composition`: sex, age and length.
    boats            `boat`.
    bayes/           The Bayesian models, with `length_priors` and `species_priors`.
    figures          The figure of daily passage.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
