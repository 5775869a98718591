"""ADMB as a dialect of C++."""

from runrecon.admb.porting.declarations import emit_declaration, emit_initial_value
from runrecon.admb.porting.functions import FUNCTIONS, NAMES
from runrecon.admb.porting.methods import METHODS
from runrecon.admb.porting.operators import COPYING, OPERATORS
from runrecon.admb.porting.output_statements import emit_output
from runrecon.admb.porting.sections import InitialValue
from runrecon.admb.porting.types import TYPES
from runrecon.cxx.dialect import Dialect, Wording
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.syntax import ModelDeclaration

ADMB = Dialect[Emitter](
    wording=Wording(
        library="ADMB",
        function="FUNCTION",
        main_file="the .tpl",
        file_scope="the GLOBALS_SECTION",
        static_remedy="Declare it in the PARAMETER_SECTION",
        derivative_remedy="Use a dvariable, or put value() around it",
        constructor_remedy="Give the first and last of each index",
        text_array_remedy="Declare the array with its bounds, and use fill",
    ),
    types=TYPES,
    operators=OPERATORS,
    copying=COPYING,
    functions=FUNCTIONS,
    methods=METHODS,
    names=NAMES,
    statements={ModelDeclaration: emit_declaration, InitialValue: emit_initial_value},
    output=emit_output,
)
