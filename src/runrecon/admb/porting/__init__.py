"""Porting an ADMB model: from a .tpl file to a template, with a statement of Python for each of its own.

The translator is `runrecon.cxx`, which knows only C++. This package splits a .tpl into its sections, describes ADMB's
types, operators and functions to the translator as a dialect, and says where a port may differ from ADMB. The Python
that it writes runs on `runrecon.admb.library`.

- `port`: the public `port`, and the cache of translations from which a .tpl is fitted directly.
- `translation`: a whole file, from its sections to the text of the template.
- `diagnostics`: which statements block a fit, and the warnings and notices.
- `sections`: the parser of sections, and of the declarations that are not C++.
- `predefined`: the words, macros and headers that ADMB adds to C++.
- `dialect`: the tables that the translator is given. Their rules are in the files below.
- `types`: ADMB's types, and their constructors.
- `declarations`: the objects of the DATA_SECTION and the PARAMETER_SECTION, and initial values.
- `operators`: arithmetic on arrays, subscripts, assignment and copying.
- `methods`: the methods of arrays, strings, streams and generators.
- `functions`: calls of the library, and ADMB's global variables.
- `output_statements`: statements that only print, or steer ADMB itself.
- `signatures`, `prototypes`: the functions that are translated; and all that ADMB declares, for overload resolution.
"""
