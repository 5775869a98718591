"""How ADMB compiles a model: its additions to the words of C++, and the macros and headers that it supplies."""

import sys

from runrecon.admb.porting.types import TYPE_NAMES
from runrecon.admb.tokens import beside
from runrecon.cxx import standard
from runrecon.cxx.expression_parser import Grammar
from runrecon.cxx.lexer import Lexer
from runrecon.cxx.preprocessor import Toolchain

# What the compiler and the `admb` command define, for each way in which ADMB is commonly built.
BUILDS = {
    name: macros | {"_USE_MATH_DEFINES": 1, "USE_ADMB_CONTRIBS": 1} for name, macros in standard.PLATFORMS.items()
}
HOST = {"win32": "Windows with g++", "darwin": "macOS"}.get(sys.platform, "Linux")

_OPAQUE_MACROS = (
    *("FVAR_HPP", "_ADMODEL_H_", "__DF1B2FUN__", "__RANDEFFECTS__", "__ADSTRING_HPP__", "CIFSTREM_H", "__GNU__"),
    *("__MINI_MAX__", "__NUMBERVECTOR__", "__USE_IOSTREAM__", "USE_BARD_PEN", "USE_SHARE_FLAGS", "NO_DERIVS"),
    "USE_VECTOR_SHAPE_POOL",
)
_MINOR_HEADERS = {
    *("admb2r", "adstring", "cifstrem", "df1b2fnl", "admb_messages", "gdbprintlib"),
    "param_init_bounded_number_matrix",
}

LEXER = Lexer(extra_names=r"[3-7][di]array\b", strips_main_file=True)
GRAMMAR = Grammar(
    library="ADMB",
    type_names=TYPE_NAMES,
    const_aliases=("_CONST",),
    shared_keywords=("CLASS",),
    model_class="model_parameters",
)
TOOLCHAIN = Toolchain(
    LEXER,
    GRAMMAR,
    main_file="the .tpl",
    find_file=beside,
    builds=BUILDS,
    library_headers={"admodel", "fvar", "df1b2fun", "adrndeff", "contrib", "statslib", "qfclib", "ecolib"},
    opaque_macros=(*_OPAQUE_MACROS, *standard.OPAQUE_MACROS),
    definitions={"PI": " M_PI", "ADUNCONST": "(type, name) type& name = (type&) _##name;"},
    ignored_headers={"admb2r"},
    ignored_suffixes={".htp"},
    optional_headers=standard.SYSTEM_HEADERS | _MINOR_HEADERS,
)
