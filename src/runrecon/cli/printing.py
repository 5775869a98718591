"""Progress and notices go to stderr, which leaves stdout to the results."""

import sys
from pathlib import Path

from runrecon.tables.layout import wrapped


def tell(*messages: str) -> None:
    for message in messages:
        print(wrapped(message), file=sys.stderr, flush=True)


def default_folder(model: str) -> Path:
    return Path("results") / Path(model).stem
