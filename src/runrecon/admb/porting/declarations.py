"""The DATA, PARAMETER and INITIALIZATION sections as Python."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from runrecon.admb.conventions import bounded_start
from runrecon.admb.porting.expressions import Scope, Untranslatable, Variable, python_name
from runrecon.admb.porting.statements import is_output, statement
from runrecon.admb.porting.syntax import Call, Declaration, Expression, Initial, Item, Name, Number, assigned

Ranges = tuple[tuple[Expression, Expression], ...]
_DATA = re.compile(r"(init_)?(int|number|adstring|(i)?(vector|matrix)|([3-7])([di])array)")
_PARAMETER = re.compile(r"init_(bounded_)?(number|(dev_)?vector|matrix|3darray|number_vector|number_matrix)")
_STORAGE = re.compile(r"(sdreport_|likeprof_)?(number|vector|matrix|[3-7]darray)")
_AXES = {"vector": 1, "matrix": 2} | {f"{n}{kind}array": n for n in range(3, 8) for kind in "di"}


@dataclass(frozen=True)
class Left:
    """Something that is not translated. `blocks`: the template cannot read its files until it is."""

    line: int
    text: str
    reason: str
    blocks: bool = False


@dataclass
class Translation:
    """The pieces of a template. Each comment is that of the declaration in the .tpl file."""

    scope: Scope = field(default_factory=Scope)
    fields: dict[str, str] = field(default_factory=dict)  # The data, with their comments
    reading: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    parameter_names: list[str] = field(default_factory=list)
    numbered: list[str] = field(default_factory=list)
    reported: dict[str, list[str]] = field(default_factory=dict)  # with their axes
    storage: list[str] = field(default_factory=list)
    objective: str = "objective"
    left: list[Left] = field(default_factory=list)

    def leave(self, item: Item, reason: str, blocks: bool = False) -> list[str]:
        """Record it, and give the comment that stands in its place."""
        self.left.append(Left(item.line, " ".join(item.text.split()), reason, blocks))
        return [
            f"# NOT TRANSLATED, line {item.line}: {reason}",
            *(f"#   {line.strip()}" for line in item.text.splitlines()),
        ]


def _ranges(node: Declaration, axes: int, most: int = 0) -> tuple[Ranges, tuple[Expression, ...]]:
    """The index ranges, and the arguments after them."""
    if not 2 * axes <= len(node.arguments) <= 2 * axes + most:
        raise Untranslatable(f"{node.kind} does not usually take {len(node.arguments)} arguments")
    return tuple(zip(node.arguments[: 2 * axes : 2], node.arguments[1 : 2 * axes : 2], strict=True)), node.arguments[
        2 * axes :
    ]


def _axes(kind: str) -> int:
    return next((count for ending, count in _AXES.items() if kind.endswith(ending)), 0)


def _stop(item: Item) -> str:
    return f'raise rr.InputError("Line {item.line} of the .tpl file is not translated. Port it here.")'


def translate_data(items: Iterable[Item], result: Translation) -> None:
    scope = result.scope
    for item in items:
        node = item.node
        try:
            if isinstance(node, Declaration):
                result.reading.append(_datum(node, scope))
                result.fields[node.name] = item.comment
            elif is_output(node):
                result.reading += result.leave(item, "it only prints")
            elif node is None or isinstance(node, Initial):
                raise Untranslatable("it cannot be parsed")
            else:
                result.reading += statement(node, scope)
        except Untranslatable as reason:
            # After a read that is left out, every later field would be taken from the wrong place.
            reads = bool(re.search(r"^init_|>>|datafile", item.text))
            result.reading += result.leave(item, str(reason), reads) + [_stop(item)] * reads
            words = set(re.findall(r"\w+", item.text))
            opaque = node is None or (
                isinstance(node, Call) and not re.match(r"(?i)echo|cout|log|rep|write|print", item.text)
            )
            changed = (
                {node.name}
                if isinstance(node, Declaration)
                else assigned(node) | (words & scope.variables.keys() if opaque else set())
            )
            scope.unknown |= dict.fromkeys(changed, item.line)


def _datum(node: Declaration, scope: Scope) -> str:
    if not (match := _DATA.fullmatch(node.kind)):
        raise Untranslatable(f"there is no counterpart of {node.kind}")
    read, name, label = bool(match[1]), python_name(node.name), f'"{node.name}"'
    kind = "str" if match[2] == "adstring" else "int" if match[2] == "int" or match[3] or match[6] == "i" else "float"
    ranges, _ = _ranges(node, _axes(node.kind))
    ragged = len(ranges) == 2 and any(scope.code(end).ranges for end in ranges[1])
    whole = ", whole=True" * (kind == "int")
    if not ranges:
        method = {"int": "integer", "float": "number", "str": "text"}[kind]
        value = f"dat.{method}({label})" if read else {"int": "0", "float": "0.0", "str": '""'}[kind]
    elif ragged and read:
        first, last = (scope.code(end).text for end in ranges[1])
        value = f"dat.ragged({label}, {first}, {last}, {scope.span(ranges[0])}{whole})"
    elif read:
        value = f"dat.array({label}, {', '.join(map(scope.span, ranges))}{whole})"
    else:
        lengths = ", ".join(f"len({scope.span(ends)})" for ends in ranges)
        value = f"np.zeros({lengths if len(ranges) == 1 else f'({lengths})'}{', dtype=int' * (kind == 'int')})"
    scope.variables[node.name] = Variable(kind, ranges, ragged)
    scope.unknown.pop(node.name, None)
    return f"{name} = {value}"


def translate_parameters(items: Iterable[Item], initials: Iterable[Item], result: Translation) -> None:
    # Only what the data hold can be used here: a C++ local of the DATA_SECTION cannot.
    scope = replace(result.scope, prefix="data.")
    starts = {item.node.name: item for item in initials if isinstance(item.node, Initial)}
    for item in initials:
        if not isinstance(item.node, Initial):
            result.parameters += result.leave(item, "it cannot be parsed")
    for item in items:
        node = item.node
        try:
            if node is None:
                raise Untranslatable("it cannot be parsed")
            if not isinstance(node, Declaration):
                raise Untranslatable(
                    "it only prints" if is_output(node) else "it is C++ among the parameters, and may set a start"
                )
            if node.kind == "objective_function_value":
                result.objective = node.name
            elif node.kind.startswith("random_effects"):
                raise Untranslatable("runrecon has no random effects")
            elif node.kind.startswith("init_"):
                start = starts.pop(node.name, None)
                result.parameters += _parameter(
                    item, node, start.node.value if start and isinstance(start.node, Initial) else None, scope, result
                )
            elif not (match := _STORAGE.fullmatch(node.kind)):
                raise Untranslatable(f"there is no counterpart of {node.kind}")
            elif match[1]:
                result.reported[node.name] = [scope.span(ends) for ends in _ranges(node, _axes(node.kind))[0]]
            if _STORAGE.fullmatch(node.kind):
                result.storage.append(item.text + (f"  // {item.comment}" if item.comment else ""))
        except Untranslatable as reason:
            result.parameters += result.leave(item, str(reason))
    for item in starts.values():
        result.parameters += result.leave(item, "it starts something that is not a translated parameter")


def _parameter(item: Item, node: Declaration, start: Expression | None, scope: Scope, result: Translation) -> list[str]:
    if not (match := _PARAMETER.fullmatch(node.kind)) or node.name.startswith("_"):
        raise Untranslatable(f"there is no counterpart of {node.kind} {node.name}")
    bounded, (ranges, rest) = bool(match[1]), _ranges(node, _axes(node.kind), 3 if match[1] else 1)
    if bounded and len(rest) == 1 and len(scope.code(rest[0]).ranges) == len(ranges) + 1 <= 2:
        # One vector or matrix that holds lower bound, upper bound and phase
        rest = tuple(
            Call(Name("column"), (rest[0], Number(i))) if ranges else Call(rest[0], (Number(i),)) for i in (1, 2, 3)
        )
    if bounded and len(rest) < 2:
        raise Untranslatable("it lacks its two bounds")
    values = [scope.code(argument).text for argument in rest]
    given = [scope.code(start).text] if start else []
    options = {"start": given[0] if given else "0.0"}
    if bounded:
        options = {"start": f"bounded_start({', '.join(values[:2] + given)})", "lower": values[0], "upper": values[1]}
        if all(re.fullmatch(r"-?[0-9.]+(e[-+]?[0-9]+)?", text) for text in values[:2] + given):
            options["start"] = repr(float(bounded_start(*map(float, values[:2] + given))))
    if len(rest) > 2 * bounded and values[-1] != "1":
        options["phase"] = values[-1]
    arguments = [*map(scope.span, ranges), *(f"{key}={value}" for key, value in options.items())]
    lines = [f"# {item.comment}"] * bool(item.comment)
    if match[3]:
        lines += result.leave(
            item, "ADMB makes a dev_vector sum to zero; add 10000 * mean**2 to the objective, and subtract the mean"
        )
    result.parameter_names.append(node.name)
    result.numbered += [node.name] * node.kind.endswith("number_vector")
    return [*lines, f'"{node.name}": rr.Parameter({", ".join(arguments)}),']
