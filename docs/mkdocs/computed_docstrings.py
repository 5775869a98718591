"""A Griffe extension for a class whose `__doc__` is an f-string that extends its base class's, as `Template`'s is.

The API reference reads the source without running it, and so would find no docstring there.
"""

import ast
import inspect

import griffe


class ComputedDocstrings(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **kwargs: object) -> None:
        if cls.docstring is not None or "__doc__" not in cls.members:
            return
        inherited = cls.resolved_bases[0].docstring
        expression = ast.parse(inspect.cleandoc(cls.members["__doc__"].source).partition("=")[2].strip(), mode="eval")
        own = "".join(part.value for part in ast.walk(expression) if isinstance(part, ast.Constant))
        cls.docstring = griffe.Docstring(inherited.value + own, parent=cls, parser="google")
