"""ADMB's files, and porting a model from it: `from runrecon import admb`.

A template meets ADMB through its `Layout`, which says how to read a .dat file and what ADMB calls each object. `port`
translates a .tpl file into such a template. `bridge` checks a template against an ADMB run in two stages: at ADMB's own
estimates, which tests the translation alone, and after a fit from the template's starts, which tests the search. Its
limits are derived from the digits that ADMB printed, the gradient at which it stopped and the barrier on its bounds.

ADMB's files:

- `tokens`: a text file as values and comments, and the rounding of a printed number.
- `dat`: `Dat`, which reads a .dat, .ctl or .pin file field by field.
- `inputs`: a .dat file as a template's data, and a .pin file as its starts.
- `outputs`: the readers of .par, .std, .cor and .rep files.
- `export`: a fit as the files that ADMB would have written.
- `conventions`: `Layout`, and ADMB's rules for index ranges, starts and printed values.

The bridge:

- `comparison`: `bridge`, and its checks of the objective and the estimates.
- `estimates`: the parameters at which ADMB wrote each file, recovered from what it printed.
- `std_checks`, `rep_checks`: the checks against the .std and .cor files, and against the .rep file.
- `tolerances`: how far ADMB's figures may lie from those of a correct port.
- `check_log`: the table of checks, and `Bridge`, which holds and prints it.

Ported models:

- `porting`: the translator.
- `library`: what a translated model imports and runs on.
- `identifiers`: ADMB's names as Python's, on which those two must agree.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
