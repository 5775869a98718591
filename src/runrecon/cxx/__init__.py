"""A translator from the C++ in which models are written to Python that reads beside it, statement for statement.

The text is tokenized, preprocessed and parsed with its comments and lines kept. The emitter then walks the syntax tree,
infers each expression's type, and writes for each statement a `Step`: its lines of Python, and the variables that they
read and write. It needs facts about the whole program, such as which arguments a function changes, so the file is
emitted again with the facts of the last pass until they reach a fixed point. A statement that has no translation does
not end the work. Dependence analysis drops it if no result depends on it, and else makes it stop a run that reaches it.

This package knows only C++. A library of arrays and functions is described to it by a `Grammar`, a `Toolchain` and a
`Dialect`, which are tables. The Python that it writes calls a run-time library, also the dialect's, which must have:

- `idiv`, `imod`, `checked_int`, `unsigned`, `single`, `floor` and `ceil`, for C's arithmetic, and `M_PI` and `M_E`;
- `number()` for a real zero, `double(x)` and `integer(x)` for a converted copy, and `span(a, b)` for a closed range;
- `stop`, `missing_return` and `not_translated`, which end a run.

Files, each of which imports only from those above it:

- `limits`: what a source file may not exceed.
- `standard`: the macros, constants and headers of compilers and of C.
- `lexer`: text as tokens.
- `syntax`: the syntax tree.
- `expression_parser`, `parser`: the `Grammar`, types and expressions; statements and functions.
- `preprocessor`: the `Toolchain`, macros, conditions and included files.
- `value_types`: the types of values, and C's own.
- `ir`: the intermediate representation, which is expressions, steps, routines and the facts of a pass.
- `dialect`: the tables that a dialect fills.
- `emitter`: the state of one routine's translation, with scopes, temporaries and implicit conversions.
- `evaluation_order`: the order in which operands with side effects are evaluated.
- `operators`, `assignments`: arithmetic, logic and subscripts; assignment and increments.
- `overloads`, `calls`: overload resolution; calls, and the passing of arguments.
- `expressions`, `declarations`, `statements`: the walk over the syntax tree.
- `side_effects`: what a statement without a translation may read and write.
- `dataflow`, `passes`: the facts that one pass yields; the passes, to a fixed point.
- `dependence`: what becomes of each statement that has no translation.
- `writer`: steps as the text of a module.
"""
