"""A MkDocs hook that lets one link serve both the repository and the site.

Pages link to each other by their paths in the repository. The site has only docs/, so whatever they link to outside it
is copied in, and each link is pointed at the copy. A link that leads nowhere is left for MkDocs to refuse.
"""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files: Files, config: Any) -> Files:
    """Add every file that can be reached by links from docs/."""
    pages = [Path(file.abs_src_path) for file in files.documentation_pages()]
    while pages:
        page = pages.pop()
        for link in LINK.findall(page.read_text(encoding="utf-8")):
            target = (page.parent / link).resolve()
            if target.is_file() and not files.get_file_from_path(_on_site(target)):
                files.append(File.generated(config, _on_site(target), abs_src_path=str(target)))
                pages += [target] if target.suffix == ".md" else []
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point each link at its target's place on the site."""
    source = Path(page.file.abs_src_path).resolve()

    def moved(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        if not target.is_file():
            return link[0]
        return Path(os.path.relpath(_on_site(target), Path(_on_site(source)).parent)).as_posix()

    # MkDocs takes a page's title only from its very first element.
    return LINK.sub(moved, re.sub(r"\A<!--.*?-->\n", "", markdown))


def _on_site(path: Path) -> str:
    if path == DOCS.parent / "README.md":
        return "index.md"
    return path.relative_to(DOCS if path.is_relative_to(DOCS) else DOCS.parent).as_posix()
