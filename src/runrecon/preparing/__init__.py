"""Before a fit: starting a working folder, and checking what its files hold.

Both open a model as `fit` does, and stop before the search. So the settings that `init` writes show the defaults that a
fit would use, and the faults that `check` reports are those that a fit would raise.

Files:
    init   `init`: a copy of a template, its data and its commented settings; or a draft of settings for new data.
    check  `check`: what a fit would read, use, leave out and ignore.
"""
