"""The `runrecon` command: argument parsing and printing.

Each command is a thin layer on a public function, declared with Typer. It imports its work only when it runs, so that
help and usage errors come at once. Before a long computation it checks that it could save the result. A command's
docstring is its help.

- `app`: the entry point, `fit` and `verify`.
- `preparing`, `reporting`, `sensitivity`, `sampling`, `admb`, `assessment`, `counts`: the commands of each package.
- `options`: the arguments and options that commands share.
- `output`: saving and printing results, and showing progress.
- `help`: the commands grouped by job, with examples.
"""
