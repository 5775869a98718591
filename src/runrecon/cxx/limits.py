"""What a source file may not exceed."""

from runrecon.errors import InputError

BYTES = 2 * 2**20  # With the files that it includes
TOKENS = 1_000_000  # Once its macros are expanded
DEPTH = 100  # Of brackets, statements and macros within one another, and of operators in one expression
BLOCKS = 18  # Loops within loops: Python compiles no more than 20.
STATEMENTS = 100_000  # Once the cases of a switch and the uses of a template are written out
PASSES = 30  # Over the whole file, until what is known of it stops changing


class LimitError(InputError):
    """Unlike other errors it ends the translation at once. It is also raised for text that cannot be tokenized."""
