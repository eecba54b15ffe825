"""The site holds only docs/ and the notebooks, so a link to another folder becomes its path."""

import re
from typing import Any

_OUTWARD_LINK = re.compile(r"\[([^\]]+)\]\(\.\./([^)#]+)([^)]*)\)")


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _OUTWARD_LINK.sub(_on_the_site, markdown)


def _on_the_site(link: re.Match[str]) -> str:
    text, path, anchor = link.groups()
    if path.endswith(".ipynb"):
        return f"[{text}]({path.removesuffix('.ipynb')}.md)"
    if path.startswith("docs/"):  # from a notebook
        return f"[{text}](../{path.removeprefix('docs/')}{anchor})"
    return f"`{path}`" if text.strip("`/") in path else f"{text} (`{path}`)"
