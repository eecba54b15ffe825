"""A MkDocs hook. The site holds only docs/, so a link to another folder becomes its path."""

import re
from typing import Any

_OUTWARD_LINK = re.compile(r"\[([^\]]+)\]\(\.\./([^)#]+)[^)]*\)")


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _OUTWARD_LINK.sub(_as_path, markdown)


def _as_path(link: re.Match[str]) -> str:
    text, path = link.groups()
    return f"`{path}`" if text.strip("`/") in path else f"{text} (`{path}`)"
