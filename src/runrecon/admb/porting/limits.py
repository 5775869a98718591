"""What a .tpl file may not exceed."""

from runrecon.errors import InputError

BYTES = 2 * 2**20  # With the files that it includes
TOKENS = 1_000_000  # Once its macros are expanded
DEPTH = 100  # Of brackets, statements and macros within one another, and of operators in one expression
BLOCKS = 18  # Loops within loops: Python compiles no more than 20.
STATEMENTS = 100_000  # Once the cases of a switch and the uses of a template are written out


class LimitError(InputError):
    """Unlike other faults it ends the translation at once. It is also raised for text that cannot be scanned."""
