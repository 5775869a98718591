"""The C++ statements of a DATA_SECTION as lines of Python."""

from runrecon.admb.porting.expressions import Scope, Untranslatable, Variable, python_name
from runrecon.admb.porting.syntax import (
    ASSIGNMENTS,
    Block,
    Call,
    Expression,
    If,
    Local,
    Loop,
    Member,
    Name,
    Number,
    Operation,
    Statement,
    assigned,
    walk,
)

_SCALARS = {"int": "int", "long": "int", "bool": "int", "double": "float", "float": "float"}


def is_output(node: object) -> bool:
    """It only prints."""
    return isinstance(node, Operation) and node.operator == "<<" and not assigned(node)


def statement(node: Statement, scope: Scope) -> list[str]:
    match node:
        case _ if is_output(node):
            return []
        case Block(body):
            return [line for part in body for line in statement(part, scope)]
        case Call(Name("ad_comm::change_datafile_name" | "change_datafile_name"), (name,)):
            return [f"dat.switch({scope.code(name).text})"]
        case Call(Name("exit" | "ad_exit"), _):
            return ['dat.refuse("the ADMB program stops at this value. Check it, and the fields before it.")']
        case Call(Member(target, "initialize"), ()):
            return _assignment(target, "=", Number(0), scope)
        case Call(Member(Name(name), "fill_seqadd"), (first, step)) if len(scope.code(Name(name)).ranges) == 1:
            steps = f"{scope.scalar(step).within(6)} * np.arange(len({python_name(name)}))"
            return [f"{python_name(name)}[...] = {scope.scalar(first).within(3)} + {steps}"]
        case Local(kind, name, (), value) if kind in _SCALARS:
            scope.variables[name] = Variable(_SCALARS[kind])
            scope.unknown.pop(name, None)
            return _assignment(Name(name), "=", value or Number(0), scope)
        case Operation("++" | "--" as step, (target,)):
            return _assignment(target, f"{step[0]}=", Number(1), scope)
        case Operation(operator, (target, value)) if operator in ASSIGNMENTS:
            return _assignment(target, operator, value, scope)
        case If(condition, then, otherwise):
            lines = [f"if {scope.scalar(condition).text}:", *_body(then, scope)]
            return lines + (["else:", *_body(otherwise, scope)] if otherwise else [])
        case Loop(
            Local(_, name, (), first) | Operation("=", (Name(name), first)),
            Operation("<" | "<=" as test, (Name(tested), last)),
            Operation("++", (Name(stepped),)),
            body,
        ) if first and name == tested == stepped and not assigned(body) & ({name} | _names(last)):
            final = last if test == "<=" else Operation("-", (last, Number(1)))
            ends = scope.span((first, final))
            scope.variables[name] = Variable("int")
            scope.unknown.pop(name, None)
            return [f"for {python_name(name)} in {ends}:", *_body(body, scope)]
    raise Untranslatable("it is not a plain assignment, `if` or counting `for`")


def _names(node: Expression) -> set[str]:
    return {part.name for part in walk(node) if isinstance(part, Name)}


def _body(node: Statement, scope: Scope) -> list[str]:
    unknown = dict(scope.unknown)
    lines = statement(node, scope)
    scope.unknown |= unknown  # The body may never run, so it settles nothing.
    return [f"    {line}" for line in lines or ["pass"]]


def _assignment(target: Expression, operator: str, value: Expression, scope: Scope) -> list[str]:
    if (
        not isinstance(target, Name | Call)
        or not assigned(Operation("=", (target, Number(0)))) & scope.variables.keys()
    ):
        raise Untranslatable("it assigns to something that is not declared in the DATA_SECTION")
    right = scope.code(value if operator == "=" else Operation(operator[0], (target, value)))
    if isinstance(target, Name):
        if scope.variables[target.name].ragged:
            raise Untranslatable("it assigns to a ragged array")
        scope.unknown.pop(target.name, None)
    left = scope.code(target)
    if len(right.ranges) not in (0, len(left.ranges)) or (left.type == "str") != (right.type == "str"):
        raise Untranslatable("its two sides differ in kind")
    if left.ranges:
        return [f"{left.text}[...] = {right.text}"]
    plain = (
        not isinstance(target, Name) or left.type == "str" or (isinstance(value, Number) and right.type == left.type)
    )
    return [f"{left.text} = {right.text if plain else f'{left.type}({right.text})'}"]
