"""Salmon: what runs, escapements and goals mean. The layers below know none of them.

A run reconstruction can reach a sound minimum that is no estimate of the run. So each fit of a template that states
the `roles` of its components is reviewed. It fails if no observation measures the size of the run, which is told from
the Jacobians, or if a bound inherited from a bundled model decides the runs, which is told by refitting without it.

- `review`: the review of a fit, of many refits, and of a problem before it is fitted.
- `scale`: whether anything measures the size of the run.
- `bounds`: whether an inherited bound decides the runs.
- `origin`: the bundled model that a template was copied from, and what belongs to that model's river alone.
- `goal`: the escapement goal.
- `covariance`: the covariance of the yearly escapements.
"""
