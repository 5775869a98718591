"""This release's number, and the Pythons that it has been tested on."""

import sys

__version__ = "0.2.0"
OLDEST_PYTHON, NEWEST_PYTHON = (3, 11), (3, 13)  # As in pyproject.toml


def refuse_untested_python() -> None:
    """Stop on any other Python. The engine reads bytecode, and could misread another version's without a sign."""
    if OLDEST_PYTHON <= sys.version_info[:2] <= NEWEST_PYTHON:
        return
    oldest, newest, this = (f"{major}.{minor}" for major, minor in (OLDEST_PYTHON, NEWEST_PYTHON, sys.version_info[:2]))
    python = f"py -{newest}" if sys.platform == "win32" else f"python{newest}"
    message = (
        f"runrecon {__version__} is tested on Python {oldest} to {newest}, and this is {this}. Install Python {newest} "
        f"from python.org (it can stand beside this one), and install runrecon there with `{python} -m pip install`."
    )
    program = (sys.argv or [""])[0].replace("\\", "/").rpartition("/")[2]
    if program in ("-m", "runrecon", "runrecon.exe"):  # The command, which shows no traceback
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)
    raise ImportError(message)


refuse_untested_python()
