"""The places where a jaxpr indexes an array and might go out of range, found without running it.

An abstract interpretation follows two things: which of the jaxpr's inputs each value depends on, and the values of
constant integers. A constant index that is in range needs no further check, and most models have no others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from runrecon.jaxtools import primitives
from runrecon.jaxtools.digests import digest
from runrecon.jaxtools.jaxprs import Equation, Jaxpr, array_type, input_variables, interpret
from runrecon.jaxtools.source_info import IndexingCall, indexing_call, library_function


def _broadcast(array: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(array, new_axes), shape)


# Constant folding, in NumPy, of the primitives by which JAX turns a constant into an index
FOLDING: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "broadcast_in_dim": _broadcast,
}
_FOLDED_TYPES = np.int32, np.int64, np.bool_

# What to check in a jaxpr. By an equation's position: the number of its site, or the plan of each jaxpr that it runs.
CheckPlan: TypeAlias = dict[int, "int | list[CheckPlan]"]


@dataclass(frozen=True)
class IndexSite:
    """One indexing expression in the source.

    Attributes:
        offset: That of its instruction, which tells apart the sites on one line.
        writes: It writes to the array, and does not read from it.
        skips_negative: A negative index means "none", as in `segment_sum`.
    """

    file: str
    line: int
    offset: int
    writes: bool
    skips_negative: bool


# Returns the site of a call, given also whether it writes; or None if the call may go out of range on purpose.
Locator: TypeAlias = Callable[[IndexingCall, bool], IndexSite | None]


class IndexSites:
    """The sites of a jaxpr that need checking as it runs.

    Two are equal if they are checked alike. With the jaxpr's digest, that makes one the key of a compiled check.

    Attributes:
        results: How many of the first outputs count as results. An index is harmless unless it changes those.
        sites: The sites, in the order of their numbers.
        deciding_inputs: The positions of the inputs on which the indices may depend.
    """

    def __init__(self, jaxpr: Jaxpr, results: int, locate: Locator) -> None:
        self.jaxpr = jaxpr
        self.results = results
        count = len(input_variables(jaxpr))
        analysis = _Analysis(locate)
        self.plan, _ = analysis.run(jaxpr, [_Abstract(1 << i) for i in range(count)], None)
        self.sites = list(analysis.numbers)
        self.deciding_inputs = [i for i in range(count) if analysis.deciding & (1 << i)]
        self._digest = digest([self.plan, [site.skips_negative for site in self.sites]])

    def __repr__(self) -> str:
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IndexSites) and self._digest == other._digest


class _Abstract(NamedTuple):
    """What is known of a value: a bit for each input that it depends on, and the value itself if it is constant."""

    sources: int
    constant: Any = None


def _sources(values: Sequence[_Abstract]) -> int:
    union = 0
    for value in values:
        union |= value.sources
    return union


def _unknown(values: Sequence[_Abstract]) -> list[_Abstract]:
    return [_Abstract(value.sources) for value in values]


def _joined(first: Sequence[_Abstract], second: Sequence[_Abstract], more: int = 0) -> list[_Abstract]:
    return [_Abstract(a.sources | b.sources | more) for a, b in zip(first, second, strict=True)]


_Entered: TypeAlias = tuple[list[CheckPlan], list[_Abstract]]  # The plan of each jaxpr entered, and the outputs


class _Analysis:
    """In each method, `library` is the outermost call of one of JAX's own functions that is being analysed, if any.

    Attributes:
        numbers: The number of each site found.
        deciding: A bit for each input that decides an index, or whether a site is reached.
    """

    def __init__(self, locate: Locator) -> None:
        self.numbers: dict[IndexSite, int] = {}
        self.deciding = 0
        self._locate = locate
        self._rules = {"scan": self._scan, "cond": self._cond, "while": self._while}

    def run(self, jaxpr: Jaxpr, inputs: list[_Abstract], library: Equation | None) -> tuple[CheckPlan, list[_Abstract]]:
        plan: CheckPlan = {}

        def apply(position: int, equation: Equation, inputs: list[_Abstract]) -> list[_Abstract]:
            name = equation.primitive.name
            if primitives.is_call(equation):
                within = equation if library is None and library_function(equation) else library
                plans, outputs = self._rules.get(name, self._call)(equation, inputs, within)
                if any(plans) or name == "while":  # A check must be able to end any loop.
                    plan[position] = plans
                return _unknown(outputs)
            number = self._site_number(equation, inputs, library)
            if number is not None:
                plan[position] = number
            return [_Abstract(_sources(inputs), _fold(equation, inputs))] * len(equation.outvars)

        return plan, interpret(jaxpr, inputs, apply, constant=lambda value: _Abstract(0, value))

    def _site_number(self, equation: Equation, inputs: list[_Abstract], library: Equation | None) -> int | None:
        """Return the number of the equation's site, or None if it has no index that needs checking."""
        layout = primitives.index_layout(equation)
        if layout is None or _is_plainly_in_range(equation, layout, inputs[layout.indices]):
            return None
        call = indexing_call(equation, library)
        site = None if call is None else self._locate(call, layout.writes)
        if site is None:
            return None
        self.deciding |= _sources(inputs[layout.indices])
        return self.numbers.setdefault(site, len(self.numbers))

    def _call(self, equation: Equation, inputs: list[_Abstract], library: Equation | None) -> _Entered:
        plan, outputs = self.run(primitives.call_body(equation), inputs, library)
        return [plan], outputs

    def _cond(self, equation: Equation, inputs: list[_Abstract], library: Equation | None) -> _Entered:
        choice, *operands = inputs
        plans = []
        outputs = [_Abstract(choice.sources)] * len(equation.outvars)
        for branch in primitives.cond_branches(equation):
            plan, results = self.run(branch, operands, library)
            plans.append(plan)
            outputs = _joined(outputs, results)
        if any(plans):
            self.deciding |= choice.sources
        return plans, outputs

    def _scan(self, equation: Equation, inputs: list[_Abstract], library: Equation | None) -> _Entered:
        scan = primitives.scan_layout(equation)
        carry, rows = _unknown(inputs[scan.carry]), _unknown(inputs[scan.rows])
        while True:  # Until the carry's sources reach a fixed point
            plan, outputs = self.run(scan.body, [*inputs[scan.constants], *carry, *rows], library)
            widened = _joined(carry, outputs[: scan.carry_size])
            if widened == carry:
                return [plan], carry + outputs[scan.carry_size :]
            carry = widened

    def _while(self, equation: Equation, inputs: list[_Abstract], library: Equation | None) -> _Entered:
        loop = primitives.while_layout(equation)
        carry = _unknown(inputs[loop.carry])
        while True:  # Until the carry's sources reach a fixed point
            test_plan, (goes_on,) = self.run(loop.test, inputs[loop.test_constants] + carry, library)
            body_plan, outputs = self.run(loop.body, inputs[loop.body_constants] + carry, library)
            if test_plan or body_plan:
                self.deciding |= goes_on.sources
            widened = _joined(carry, outputs, goes_on.sources)
            if widened == carry:
                return [test_plan, body_plan], carry
            carry = widened


def _fold(equation: Equation, inputs: list[_Abstract]) -> Any:
    """Return the equation's output if it is a constant that may become an index, or else None."""
    rule = FOLDING.get(equation.primitive.name)
    if rule is None or array_type(equation.outvars[0]).dtype not in _FOLDED_TYPES:
        return None
    if any(value.constant is None for value in inputs):
        return None
    return rule(*(np.asarray(value.constant) for value in inputs), **equation.params)


def _is_plainly_in_range(equation: Equation, layout: primitives.IndexLayout, indices: list[_Abstract]) -> bool:
    if layout.sizes.size == 0 or any(array_type(atom).size == 0 for atom in equation.invars):
        return True
    constants = [index.constant for index in indices]
    if any(constant is None for constant in constants):
        return False
    starts = np.asarray(constants if layout.separate else constants[0])
    return bool(np.all((starts >= 0) & (starts <= layout.sizes - layout.widths)))
