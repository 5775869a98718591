"""A Griffe extension that shows each class in the API reference as its users see it."""

import ast
import inspect

import griffe


class PublicClasses(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **kwargs: object) -> None:
        if cls.docstring is None and "__doc__" in cls.members:
            cls.docstring = computed_docstring(cls)
        for name, member in cls.members.items():
            if member.is_alias:
                continue
            if name == "__init__":  # A dataclass's constructor also takes its private fields.
                member.parameters = griffe.Parameters(*(item for item in member.parameters if item.name[0] != "_"))
            elif member.docstring is None and (member.is_function or "property" in member.labels):
                member.docstring = griffe.Docstring("", parent=member)  # With none at all, it would be left out.


def computed_docstring(cls: griffe.Class) -> griffe.Docstring:
    """Return the docstring of a class whose `__doc__` is an f-string that extends its base's, as `Template`'s is.

    The source is read without being run, so Griffe itself finds no docstring there.
    """
    expression = ast.parse(inspect.cleandoc(cls.members["__doc__"].source).partition("=")[2].strip(), mode="eval")
    own = "".join(part.value for part in ast.walk(expression) if isinstance(part, ast.Constant))
    return griffe.Docstring(cls.resolved_bases[0].docstring.value + own, parent=cls, parser="google")
