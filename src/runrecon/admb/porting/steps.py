"""A translation before it is written: lines of Python, each with what it reads, writes and calls."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field

from runrecon.admb.porting.kinds import VOID, Kind
from runrecon.admb.porting.sections import Section
from runrecon.cxx import syntax


@dataclass(frozen=True)
class Variable:
    """The same in every pass of the translation, by its `key`."""

    key: Hashable
    name: str = field(default="", compare=False)
    code: str = field(default="", compare=False)
    kind: Kind = field(default=VOID, compare=False)
    shared: bool = field(default=False, compare=False)  # It outlives a function.
    keyword: str = field(default="", compare=False)  # Which declares a parameter or a reported object
    loose: bool = field(default=False, compare=False)  # An array declared without all its bounds
    reference: bool = field(default=False, compare=False)
    within: tuple[str, str] | None = field(default=None, compare=False)  # The array and index of one that is an element


FIT = Variable("the fit itself", shared=True)  # Written by whatever always matters, such as reading the data file


@dataclass(eq=False)
class Step:
    """A statement. If it has a `body`, the last line of its `code` opens that, unless it is a mere "group".

    Attributes:
        form: "plain", "group", "if", "loop" or "jump".
        shapes: Arrays of which it reads only the indices.
        sets: What it binds anew. `resets` are assigned at least in part; `adds` are added to.
        cautions: What the user should be told of it if it bears on the fit, as keys of `cautions.TEXTS`.
        blank: The variables that it declares without a value.
        omitted: Why it is only a comment, if nothing is lost by that.
        problem: Why it has no translation, and what to do.
        known: The outcome of an `if`, where every fit has the same. `by_data`: a switch in the data decides it.
        counter: Of a loop over a range: the variable in C++, and its stand-in. `bound` is what its end reads.
        fate: Of a problem or what depends on one: "dropped", or "stops" the model that reaches it.
    """

    source: syntax.Statement
    form: str = "plain"
    code: list[str] = field(default_factory=list)
    body: list["Step"] = field(default_factory=list)
    otherwise: list["Step"] = field(default_factory=list)
    reads: set[Variable] = field(default_factory=set)
    shapes: set[Variable] = field(default_factory=set)
    writes: set[Variable] = field(default_factory=set)
    sets: set[Variable] = field(default_factory=set)
    resets: set[Variable] = field(default_factory=set)
    adds: set[Variable] = field(default_factory=set)
    calls: set["Routine"] = field(default_factory=set)
    marks: set[str] = field(default_factory=set)  # "file", "phase", "option": what it makes use of
    cautions: set[str] = field(default_factory=set)
    blank: set[Variable] = field(default_factory=set)
    omitted: str = ""
    problem: str = ""
    remark: str = ""
    known: bool | None = None
    by_data: bool = False
    counter: tuple[Variable, Variable] | None = None
    bound: set[Variable] = field(default_factory=set)
    fate: str = ""

    def absorb(self, part: "Step") -> None:
        """Take on all that a part of this statement reads, writes and calls. Its lines are left to the caller."""
        for name in ("reads", "shapes", "writes", "sets", "resets", "adds", "calls", "marks", "cautions"):
            getattr(self, name).update(getattr(part, name))
        self.omitted = self.omitted or part.omitted


# How an argument that is passed by reference is reached in another way too, and so cannot be a copy: it is this shared
# variable, or the same as the argument at this position, or (None) an element of an array.
Alias = Variable | int | None


@dataclass(eq=False)
class Routine:
    """A section, a function, or one use of a template."""

    key: Hashable
    name: str
    source: syntax.Function | Section
    kinds: tuple[Kind, ...] = ()
    result: Kind = VOID
    types: dict[str, Kind] = field(default_factory=dict)
    aliases: dict[int, Alias] = field(default_factory=dict)  # By the position of the argument
    parameters: list[Variable] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)

    def parameter(self, position: int) -> Variable:
        """It equals that one of the `parameters`, also before the routine is translated."""
        return Variable((self.key, position))

    @property
    def returned(self) -> Variable:
        return Variable((self.key, "returned"))

    @property
    def course(self) -> Variable:
        """Written by a jump, and read by every other step."""
        return Variable((self.key, "course"))


@dataclass
class Facts:
    """What one pass of the translation tells the next. Routines are given by their keys.

    Attributes:
        exact: Loops that cannot run over a range: their counter is read afterwards, or it or their end changes.
        outs: The arguments that a routine changes and so must return. `changed` has also the arrays that it fills.
        writes, reads: The shared variables, also through further calls.
        plain: Numbers that may be Python's own, which cannot be divided by zero.
        modified: Variables whose contents some statement changes, as opposed to binding them anew.
        sharing: For a variable, those whose memory it may have been given: by a declaration, a call or a return.
    """

    exact: set[int] = field(default_factory=set)
    outs: dict[Hashable, tuple[int, ...]] = field(default_factory=dict)
    changed: dict[Hashable, tuple[int, ...]] = field(default_factory=dict)
    writes: dict[Hashable, frozenset[Variable]] = field(default_factory=dict)
    reads: dict[Hashable, frozenset[Variable]] = field(default_factory=dict)
    reporting: set[Hashable] = field(default_factory=set)
    used: set[Variable] = field(default_factory=set)
    plain: set[Variable] = field(default_factory=set)
    library: set[str] = field(default_factory=set)
    modified: set[Variable] = field(default_factory=set)
    sharing: dict[Variable, set[Variable]] = field(default_factory=dict)

    def origins(self, variables: Iterable[Variable]) -> set[Variable]:
        """These variables, and all whose memory one of them may be."""
        found = set(variables)
        for variable in (waiting := list(found)):
            more = self.sharing.get(variable, set()) - found
            waiting += more
            found |= more
        return found

    def overlap(self, first: Iterable[Variable], second: Iterable[Variable]) -> bool:
        """Whether one of the first variables may have memory in common with one of the second."""
        return bool(self.origins(first) & self.origins(second))


def every(steps: list[Step], live: bool = False) -> Iterator[Step]:
    """With `live`, without the branches that no fit takes."""
    for step in steps:
        yield step
        if not live or step.known is not False:
            yield from every(step.body, live)
        if not live or step.known is not True:
            yield from every(step.otherwise, live)


def reached(roots: list[Routine]) -> list[Routine]:
    found = dict.fromkeys(roots)
    for routine in (waiting := list(roots)):
        for step in every(routine.steps, live=True):
            waiting += [callee for callee in step.calls if callee not in found]
            found.update(dict.fromkeys(step.calls))
    return list(found)
