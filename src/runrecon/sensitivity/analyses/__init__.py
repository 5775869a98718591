"""One analysis to a file. Each checks its options, begins a `Study`, gives it scenarios, and sums up the refits.

- `jitter`: other starting values.
- `leave_out`: projects or years left out.
- `grid`: combinations of controls, weights and multipliers of the data.
- `bootstrap`: the parametric bootstrap.
- `profile`: the profile likelihood and its interval.
- `retro`: retrospective peels and Mohn's rho. Each peel has its own shape, so it is a single fit.
"""
