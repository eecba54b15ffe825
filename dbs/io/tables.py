"""Rows as CSV that a spreadsheet shows, and never runs."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBER = re.compile(r" *[-+](\d+[.,]?\d*|[.,]\d+|inf)([eE][-+]?\d+)? *")


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """A list becomes one cell, with spaces between its items."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, rows[0] if rows else ()))
    writer.writerows(map(_cell, row.values()) for row in rows)
    return text.getvalue()


def as_text(cell: str) -> str:
    """A user's cell, safe to open. A signed number is no formula, and stays as it is."""
    return cell if _NUMBER.fullmatch(cell) else str(_cell(cell))


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " ".join(map(str, value))
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r")
    ):
        return f"'{value}"
    return value
