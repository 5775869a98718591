"""Templates written with loops, assignment to elements and `if`, turned into array operations and scans.

The function is run once on symbols, and operator overloading records each scalar operation on a tape, as in ADMB or
RTMB. Its source is rewritten first, so that a test on a parameter runs both sides: an undo journal takes back what
the first side changed, and where the paths meet, each value that differs becomes a `select` (if-conversion). The
nodes made at one place in the source are then vectorized into one array operation, and recursions become
`lax.scan`, so the program's size follows the source and not the data. What cannot give plain Python's answer is
refused with its line.

Entry points:
    decorator            The `loops` decorator, and the cache of recordings.
    recorder             One run on symbols, from the arguments to a `Recording`.
    phases               `active`, `current_phase` and `last_phase`.

The tape and its values:
    tape                 The recorded nodes and the state of a run. It defines a *cell*, the form of every value.
    user_values          `UserValue`, the type of any value of the user's program.
    operations           The table of operations, and whether a result is a float, an int or a bool.
    symbols              `Symbol`, the recorded scalar.
    cells                Recording an operation on a whole array of cells.
    arrays, ragged       `Indexed` and `Ragged` arrays.
    indices              Reading their axes and subscripts.
    memory               Their storage, which views and aliases share.
    functions            NumPy's functions on all of these.
    jax_calls            `apply`, and likelihood terms stated in a recording.

Rewriting the source:
    sources              Finding a function's source and compiling its rewritten form.
    rewrite_statements   Branches, loops and jumps.
    rewrite_expressions  Calls, stores and short-circuit operators.
    rewrite_checks       Checks for unset variables and tainted objects.

What rewritten code calls:
    hooks                The namespace of all that it calls, and the dispatch of each function call.
    flow                 Tests, jumps and loops.
    branches             Suspending and joining paths, and merging their values.
    journal              The undo journal.
    side_effects         Journalling for code that is not rewritten.
    reachability         The objects that such code can change.
    use_checks           Tainting objects that could not be merged, and refusing their use.
    exceptions           `raise`, `try` and `with`.
    substitutes          Stand-ins for library functions that take no symbols.
    introspection        Stand-ins for `is`, `isinstance`, `type` and the like.

From the tape to JAX, in order:
    graph                Removing dead nodes and flattening running sums.
    scheduling           Grouping nodes into array operations and scans.
    lowering             Laying the values out in flat arrays.
    program, gather      The program that JAX traces, and how it collects operands.
"""

from runrecon.model.recording import functions as functions  # It completes the arrays and the symbols.
