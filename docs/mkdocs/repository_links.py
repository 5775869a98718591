"""MkDocs hooks that let one Markdown file serve both the repository and the site.

A page may link to any file of the repository by its relative path. MkDocs knows only docs/, so each file that is linked
outside it is added under repository/: a table as a download, Markdown as a page, and source code as a listing.
A link to a file that does not exist is left alone, so that the strict build reports it.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE = "repository/"
LANGUAGES = {".py": "python", ".cpp": "cpp", ".tpl": "cpp", ".toml": "toml", ".yml": "yaml"}
# Code comes first, so that what looks like a link inside it is passed over.
CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)\s]*)?\)", re.DOTALL)


def repository_path(uri: str) -> str:
    """Return the path in the repository of a page of the site."""
    if uri.startswith(OUTSIDE):
        return uri.removeprefix(OUTSIDE)
    return f"docs/{uri}"


def site_uri(path: str) -> str:
    """Return the place in the site of a file of the repository."""
    if Path(path).suffix in LANGUAGES:
        return f"{OUTSIDE}{path}.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"{OUTSIDE}{path}"


def linked_file(match: re.Match[str], uri: str) -> str | None:
    """Return the repository path that a match on the page `uri` links to, or None if it is code or no such file."""
    if match["path"] is None:
        return None
    path = posixpath.normpath(posixpath.join(posixpath.dirname(repository_path(uri)), match["path"]))
    return path if (ROOT / path).is_file() else None


def content_of(path: str) -> bytes:
    """Return a file as the site holds it: source code inside a page, and anything else as it is."""
    content = (ROOT / path).read_bytes()
    language = LANGUAGES.get(Path(path).suffix)
    if language is None:
        return content
    heading = f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n````{language}\n"
    return heading.encode() + content + b"\n````\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add each linked file that MkDocs does not have, and those that it links to in turn."""
    unread = list(files.documentation_pages())
    while unread:
        page = unread.pop()
        for match in CODE_OR_LINK.finditer(page.content_string):
            path = linked_file(match, page.src_uri)
            if path is None or site_uri(path) in files.src_uris:
                continue
            added = File(
                site_uri(path), None, config.site_dir, config.use_directory_urls, inclusion=InclusionLevel.NOT_IN_NAV
            )
            added.content_bytes = content_of(path)
            files.append(added)
            if path.endswith(".md"):
                unread.append(added)
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point each link at its file's place in the site."""
    uri = page.file.src_uri

    def rewritten(match: re.Match[str]) -> str:
        path = linked_file(match, uri)
        if path is not None:
            return f"]({posixpath.relpath(site_uri(path), posixpath.dirname(uri) or '.')}{match['anchor'] or ''})"
        if match[0].startswith("```"):
            return match[0]
        # In a table, GitHub needs a backslash before a bar in code. Python-Markdown would print it.
        return match[0].replace("\\|", "|")

    return CODE_OR_LINK.sub(rewritten, markdown)
