"""The macros, constants and headers that compilers and the standard library supply."""

import math
import sys

_EVERY_COMPILER = {"__cplusplus": 201703, "__STDC_HOSTED__": 1}
_GNU = {**_EVERY_COMPILER, "__STDC__": 1, "__GNUC__": 12, "__GNUG__": 12, "__GNUC_MINOR__": 2, "__x86_64__": 1}
_WINDOWS = {"_WIN32": 1, "_WIN64": 1}
_MINGW = dict.fromkeys(["__WIN32__", "__WIN64__", "__MINGW32__", "__MINGW64__"], 1)
_UNIX = dict.fromkeys(["__linux", "__linux__", "__gnu_linux__", "__unix", "__unix__", "__LP64__", "_GNU_SOURCE"], 1)

# The macros that the compiler defines, on each common platform.
PLATFORMS = {
    "Windows with g++": _GNU | _WINDOWS | _MINGW,
    "Windows with Visual C++": _EVERY_COMPILER | _WINDOWS | {"_MSC_VER": 1930, "_M_X64": 100},
    "Linux": _GNU | _UNIX,
    "macOS": _GNU | {"__GNUC__": 4, "__GNUG__": 4, "__clang__": 1, "__APPLE__": 1, "__MACH__": 1, "__LP64__": 1},
}

# A value that is text is the name of a constant in the run-time library.
MATH_CONSTANTS: dict[str, int | float | str] = {
    "M_PI": "M_PI",
    "M_E": "M_E",
    "M_SQRT2": math.sqrt(2),
    "M_SQRT1_2": math.sqrt(0.5),
    "M_LN2": math.log(2),
    "M_LN10": math.log(10),
    "M_LOG2E": math.log2(math.e),
    "M_LOG10E": math.log10(math.e),
    "M_PI_2": math.pi / 2,
    "M_PI_4": math.pi / 4,
    "M_1_PI": 1 / math.pi,
    "M_2_PI": 2 / math.pi,
    "M_2_SQRTPI": 2 / math.sqrt(math.pi),
}
CONSTANTS: dict[str, int | float | str] = {
    **MATH_CONSTANTS,
    "NULL": 0,
    "EOF": -1,
    "EXIT_FAILURE": 1,
    "EXIT_SUCCESS": 0,
    "TRUE": 1,
    "FALSE": 0,
    "INT_MAX": 2**31 - 1,
    "INT_MIN": -(2**31),
    "DBL_MAX": sys.float_info.max,
    "DBL_MIN": sys.float_info.min,
    "DBL_EPSILON": sys.float_info.epsilon,
    "FLT_MAX": (2 - 2.0**-23) * 2.0**127,
    "FLT_MIN": 2.0**-126,
    "FLT_EPSILON": 2.0**-23,
}

# Macros whose values have no translation, so that a model can only test whether they are defined.
OPAQUE_MACROS = (
    *("INFINITY", "NAN", "HUGE_VAL", "RAND_MAX", "CLOCKS_PER_SEC"),
    *("__LINE__", "__FILE__", "__DATE__", "__TIME__"),
)

# By the stem of their names
SYSTEM_HEADERS = frozenset({
    "assert", "ctype", "errno", "float", "limits", "locale", "math", "signal", "stdarg", "stdbool", "stddef",
    "stdint", "stdio", "stdlib", "string", "strings", "time", "fenv", "iostream", "fstream", "iomanip", "sstream",
    "unistd", "fcntl", "dirent", "malloc", "memory", "windows", "conio", "direct", "dos", "io", "process",
})  # fmt: skip
