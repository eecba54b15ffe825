"""The text of paths and URLs: which is which, and which parts are secret."""

import os
import re
from typing import NamedTuple
from urllib.parse import unquote

# In other stores a ? belongs to the key, or names a version of that one object.
_TAKES_QUERIES = re.compile(r"(\w+::)*(https?|abfss?|az|adl)://")


class Parts(NamedTuple):
    path: str  #: with the scheme, the user and the host
    query: str  #: with its ?, or empty


def is_url(text: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+(::[\w+.-]+)*://", text) is not None


def split_query(url: str) -> Parts:
    """Set apart the query that may sign a whole folder."""
    path, mark, query = url.partition("?") if _TAKES_QUERIES.match(url) else (url, "", "")
    return Parts(path, mark + query)


def public_url(url: str) -> str:
    # Before Azure's @ stands a container.
    secrets = r"\?.*" if re.match(r"abfss?://[^/:]*@", url) else r"(?<=://)[^/]*@|\?.*"
    return re.sub(secrets, "", url)


def without_file_scheme(text: str) -> str:
    """The path that a file URL names; any other text as it is."""
    if not text.startswith("file://"):
        return text
    path = re.sub(r"^file://(localhost(?=/))?", "", text)
    if os.path.sep == "\\":
        if re.match(r"/?[A-Za-z]:", path):
            path = path.removeprefix("/")
        elif not path.startswith(("/", ".", "~")):
            path = f"//{path}"  # A share on another host.
    # Browsers and pathlib write %20 for a space, and fsspec does not.
    is_escaped = not os.path.exists(path) and os.path.exists(unquote(path))  # noqa: PTH110
    return unquote(path) if is_escaped else path


def absolute_path(text: str) -> str:
    """With forward slashes. Links stay, as sidecars lie by the link."""
    return os.path.abspath(os.path.expanduser(text)).replace(os.path.sep, "/")  # noqa: PTH100, PTH111
