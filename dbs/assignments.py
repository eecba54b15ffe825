"""Settings written as NAME=VALUE."""

from contextlib import suppress
from typing import Any

from dbs.errors import InputError

_WORDS = {"true": True, "false": False, "none": None}


def parse_assignment(text: str) -> tuple[str, Any]:
    name, separator, value = text.partition("=")
    if not separator:
        raise InputError(f"Expected NAME=VALUE, not {text!r}.")
    return name.strip().replace("-", "_"), parse_value(value)


def parse_value(text: str) -> Any:
    """A number, a truth value or None if it reads as one; else the text."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.strip().lower(), text.strip())
