"""For MkDocs: puts the files outside ``docs/`` that the manual links to into the site."""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_OUTWARD_LINK = re.compile(r"\]\((?:\.\./)+((?:examples|configs)/[^)#]+)\)")


def _in_site(path: str) -> str:
    return f"files/{path}.txt"  # A browser shows text, where it would download a script.


def on_files(files: Files, config: Any) -> Files:
    """Add each file that exists. A link to any other stays broken, and fails the build."""
    pages = (page.content_string for page in files.documentation_pages())
    for path in sorted({path for text in pages for path in _OUTWARD_LINK.findall(text)}):
        if (ROOT / path).is_file():
            files.append(File.generated(config, _in_site(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point the links at those copies."""
    folder = Path(page.file.src_uri).parent
    return _OUTWARD_LINK.sub(lambda m: f"]({os.path.relpath(_in_site(m[1]), folder)})", markdown)
