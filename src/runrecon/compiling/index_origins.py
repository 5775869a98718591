"""Which line of source an index came from, and whether that line means to go out of range.

A jaxpr does not tell `mode="fill"` from the default of `jnp.take`, so the call's bytecode is read for a mode. The
names of the instructions are those of the CPython versions that pyproject.toml admits.
"""

import bisect
import dis
import sys
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from types import CodeType

from runrecon.jaxtools.index_sites import IndexSite
from runrecon.jaxtools.source_info import TAKE_FUNCTIONS, Frame, IndexingCall
from runrecon.model.origins import PACKAGE, is_library_file

_MODE_WORDS = frozenset({"mode", "fill_value", "clip", "fill", "drop"})  # As a keyword, or as the last argument


def locate_index(call: IndexingCall, writes: bool) -> IndexSite | None:
    """Return the user's line behind the call, or None if its index needs no check."""
    if not call.callers:
        return IndexSite("The template", 0, 0, writes, skips_negative=False)
    caller = call.callers[0]
    file = caller.code.co_filename
    if is_library_file(file) and Path(file).resolve().is_relative_to(PACKAGE):
        return None  # A recording's indices were checked as it was made.
    if _chooses_mode(caller, call.function) and not call.promises_in_bounds:
        return None
    code, offset = next((frame for frame in call.callers if not is_library_file(frame.code.co_filename)), caller)
    line = next((line for start, stop, line in code.co_lines() if start <= offset < stop), None)
    skips_negative = call.function.startswith("segment_")
    return IndexSite(code.co_filename, line or code.co_firstlineno, offset, writes, skips_negative)


def _chooses_mode(caller: Frame, function: str) -> bool:
    """Return whether the call that the frame is making says, or may say, what to do out of range."""
    instructions = _instructions(caller.code)
    position = bisect.bisect_right(instructions, caller.offset, key=lambda instruction: instruction.offset) - 1
    previous, call = instructions[position - 1], instructions[position]
    if function in TAKE_FUNCTIONS:
        expression = takewhile(lambda earlier: _start(earlier) >= _start(call), reversed(instructions[:position]))
        if not any(instruction.argval == function for instruction in expression):
            return True  # It is called under another name, which may be that of a partial with a mode.
    if call.opname == "CALL_FUNCTION_EX":
        return previous.opname == "DICT_MERGE"  # The call has **keywords.
    if not call.opname.startswith("CALL") or previous.opname not in ("KW_NAMES", "LOAD_CONST"):
        return False
    last = caller.code.co_consts[previous.arg or 0]
    return not _MODE_WORDS.isdisjoint(last if isinstance(last, tuple) else [last])


@lru_cache(maxsize=256)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [each for each in dis.get_instructions(code) if each.opname not in ("PRECALL", "EXTENDED_ARG")]


def _start(instruction: dis.Instruction) -> tuple[int, int]:
    """Return the line and column at which the instruction's expression starts."""
    line, _, column, _ = instruction.positions or dis.Positions()
    return line or sys.maxsize, column or 0
