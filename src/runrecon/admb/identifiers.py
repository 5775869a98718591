"""ADMB's names as Python's."""

import keyword

# What a ported model's `m` has of its own
RESERVED = frozenset({
    "active", "add", "argv", "change_datafile_name", "change_pinfile_name", "current_phase",
    "global_datafile", "global_parfile", "ifstream", "last_phase", "max_number_phases", "mc_phase", "mceval_phase",
    "nvarcalc", "objective_function_value", "ofstream", "option_match", "parameter", "read", "sd_phase", "sdreport",
    "set_initial_value",
})  # fmt: skip


def identifier(name: str) -> str:
    """Return a C++ name as a Python identifier that a class would not mangle."""
    name = name.replace("::", "_")
    return f"v{name}" if name.startswith("__") else name


def attribute(name: str) -> str:
    """Return the name that an ADMB object has as an attribute of `m`."""
    name = f"v{name}" if name.startswith("_") else identifier(name)
    return f"{name}_" if keyword.iskeyword(name) or name in RESERVED else name
