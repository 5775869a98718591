"""Reading the manual's pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = sorted(path.relative_to(DOCS).as_posix() for path in DOCS.rglob("*.md"))


def read(page):
    return (DOCS / page).read_text(encoding="utf-8")


def blocks(page, *languages):
    """Return (language, text) for each of the page's code blocks in these languages, in order."""
    found = re.findall(r"```(\w*)\n(.*?)```", read(page), re.S)
    return [(language, text) for language, text in found if language in languages]


def sections(page, level):
    """Return the text under each heading of this level, up to the next heading of this level or above."""
    return dict(re.findall(rf"^#{{{level}}} ([^\n]*)\n(.*?)(?=^#{{1,{level}}} |\Z)", read(page), re.S | re.M))


def missing_lines(excerpt, output):
    """Return the lines of an excerpt that the output lacks. Spacing does not matter, and ... matches a few words."""
    output = " ".join(output.split())
    missing = []
    for line in excerpt.splitlines():
        pattern = ".{0,60}".join(re.escape(part) for part in " ".join(line.split()).split("..."))
        if not re.search(pattern, output):
            missing.append(line)
    return missing
