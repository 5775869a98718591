"""ADMB's declarations, and the part of C++ that models use."""

from functools import cache
from typing import Any

from lark import Lark, LarkError, Token, Transformer, v_args

from runrecon.admb.porting import syntax

_GRAMMAR = r"""
declaration: NAME NAME ["(" [arguments] ")"] ";"*
           | (TYPE | ARRAY) NAME ["(" [arguments] ")"] ";"*
initial: NAME unary ";"*

?statement: expression ";"
          | locals ";"
          | "{" statement* "}"                                                        -> block
          | ";"                                                                       -> block
          | "if" "(" expression ")" statement ["else" statement]                      -> branch
          | "for" "(" [locals | expression] ";" [expression] ";" [expression] ")" statement -> loop
          | "while" "(" expression ")" statement                                      -> while_loop
          | JUMP [expression] ";"                                                     -> jump
locals: "const"? TYPE local ("," local)*
local: "&"? NAME ["(" arguments ")"] ["=" expression]

?expression: choice | unary ASSIGN expression -> binary
?choice: either | either "?" expression ":" choice -> ternary
?either: both | either OR both -> binary
?both: equality | both AND equality -> binary
?equality: order | equality EQUAL order -> binary
?order: stream | order ORDER stream -> binary
?stream: sum | stream STREAM sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: unary | product (STAR | DIVIDE) unary -> binary
?unary: postfix
      | (PLUS | MINUS | NOT | STAR | STEP) unary -> prefix
      | "(" TYPE ")" unary -> cast
?postfix: atom
        | postfix "(" [arguments] ")" -> call
        | postfix "[" arguments "]" -> call
        | postfix ("." | "->") NAME -> member
        | postfix STEP -> suffix
?atom: NUMBER -> number
     | STRING -> text
     | NAME -> name
     | TYPE "(" expression ")" -> cast
     | "(" expression ")"
arguments: expression ("," expression)*

TYPE.2: /(int|long|double|float|bool|dvariable|prevariable|adstring|[di]vector|[di]matrix|dvar_vector|dvar_matrix|(d|i|dvar)[3-7]_array|[io]fstream)\b/
ARRAY.2: /[3-7][di]array\b/
JUMP.2: /(return|break|continue)\b/
OR.2: "||" | /or\b/
AND.2: "&&" | /and\b/
NAME: /[A-Za-z_][A-Za-z0-9_]*(::[A-Za-z_][A-Za-z0-9_]*)*/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
STRING: /"([^"\\\n]|\\.)*"/ | /'([^'\\\n]|\\.)'/
STEP.2: "++" | "--"
STREAM.2: "<<" | ">>"
EQUAL.2: "==" | "!="
ASSIGN.1: /[-+*\/]?=/
ORDER: /[<>]=?/
PLUS: "+"
MINUS: "-"
STAR: "*"
DIVIDE: "/" | "%"
NOT: "!"
%ignore /\s+/
"""  # noqa: E501


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    def arguments(self, *items: Any) -> tuple[Any, ...]:
        return items

    def declaration(self, kind: Token, name: Token, arguments: Any) -> syntax.Declaration:
        return syntax.Declaration(str(kind), str(name), arguments or ())

    def initial(self, name: Token, value: Any) -> syntax.Initial:
        return syntax.Initial(str(name), value)

    def block(self, *body: Any) -> syntax.Block:
        return syntax.Block(body)

    def branch(self, condition: Any, then: Any, otherwise: Any) -> syntax.If:
        return syntax.If(condition, then, otherwise)

    def loop(self, start: Any, condition: Any, step: Any, body: Any) -> syntax.Loop:
        return syntax.Loop(start, condition, step, body)

    def while_loop(self, condition: Any, body: Any) -> syntax.Loop:
        return syntax.Loop(None, condition, None, body)

    def jump(self, keyword: Token, value: Any) -> syntax.Jump:
        return syntax.Jump(str(keyword), value)

    def local(self, name: Token, dimensions: Any, value: Any) -> tuple[str, Any, Any]:
        return str(name), dimensions or (), value

    def locals(self, kind: Token, *each: tuple[str, Any, Any]) -> syntax.Local | syntax.Block:
        declared = tuple(syntax.Local(str(kind), *one) for one in each)
        return declared[0] if len(declared) == 1 else syntax.Block(declared)

    def binary(self, left: Any, operator: Token, right: Any) -> syntax.Operation:
        return syntax.Operation({"or": "||", "and": "&&"}.get(operator, str(operator)), (left, right))

    def ternary(self, *operands: Any) -> syntax.Operation:
        return syntax.Operation("?", operands)

    def prefix(self, operator: Token, operand: Any) -> syntax.Operation:
        return syntax.Operation(str(operator), (operand,))

    def suffix(self, operand: Any, operator: Token) -> syntax.Operation:
        return self.prefix(operator, operand)

    def cast(self, kind: Token, operand: Any) -> syntax.Call:
        return syntax.Call(syntax.Name(str(kind)), (operand,))

    def call(self, target: Any, arguments: Any) -> syntax.Call:
        return syntax.Call(target, arguments or ())

    def member(self, target: Any, name: Token) -> syntax.Member:
        return syntax.Member(target, str(name))

    def number(self, token: Token) -> syntax.Number:
        return syntax.Number(int(token) if token.isdecimal() else float(token))

    def text(self, token: Token) -> syntax.Text:
        return syntax.Text(token[1:-1].replace("\\\\", "\\"))

    def name(self, token: Token) -> syntax.Name:
        return syntax.Name(str(token))


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start=["declaration", "initial", "statement"], parser="lalr", transformer=_Builder())


def parse(text: str, rule: str) -> Any:
    """The tree of a "declaration", an "initial" value or a "statement"; None if the text is not one."""
    try:
        return _parser().parse(text, start=rule)
    except (LarkError, ValueError):
        return None
