"""Makes the README the site's home page, and gives each source file that a page links to a page of its own.

So the same links work in a clone and on the site. A strict build fails if a page loads from another host.
"""

import logging
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
LINK = re.compile(r"\]\(\.\./([^)#]+)")  # to something outside docs/
LOADED_FROM_ELSEWHERE = re.compile(r'<(?:script|link|img|iframe)\b[^>]*="((?:https?:)?//[^"]+)')
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml"}


def on_files(files, config):
    home = (ROOT / "README.md").read_text()
    home = re.sub(r"\]\((?!\w+:|#)([^)]+)", lambda link: f"]({posixpath.relpath(link[1], 'docs')}", home)
    files.append(File.generated(config, "index.md", content=home))
    linked = {path for page in files.documentation_pages() for path in LINK.findall(page.content_string)}
    for path in sorted(linked - {"README.md"}):
        files.append(File.generated(config, page_of(path), content=listing(ROOT / path)))
    return files


def on_page_markdown(markdown, page, **_):
    is_listing = page.file.src_uri.startswith("source/")
    return markdown if is_listing else LINK.sub(lambda link: f"]({page_of(link[1])}", markdown)


def on_post_page(output, page, **_):
    for address in LOADED_FROM_ELSEWHERE.findall(output):
        logging.getLogger("mkdocs").warning("%s loads %s from another host", page.file.src_uri, address)


def page_of(path):
    return "index.md" if path == "README.md" else f"source/{path}.md"


def listing(path):
    lines = ["---", "search: {exclude: true}", "---", f"# `{path.relative_to(ROOT)}`"]
    for file in sorted(path.glob("*.*")) if path.is_dir() else [path]:
        lines += [f"## `{file.name}`"] if path.is_dir() else []
        lines += [f"`````{LANGUAGES.get(file.suffix, 'text')}", file.read_text(), "`````"]
    return "\n".join(lines)
