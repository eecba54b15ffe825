"""A table's cells as numbers."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "?"}


def to_numbers(cells: Sequence[str], decimal: str, place: Callable[[int], str]) -> Array:
    """Empty cells are NaN. `place` says in words where the cell at a position is."""
    joined = "".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        with suppress(ValueError):
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            return np.array(plain, np.float64)
    numbers = np.empty(len(cells))
    for position, cell in enumerate(cells):
        number = _number(cell.strip().replace("\N{MINUS SIGN}", "-"), decimal)
        if number is None:
            raise InputError(
                f"{place(position)} holds {cell[:40]!r}, which is not a number like "
                f"1234{decimal}5. Correct the cell, or empty it."
            )
        numbers[position] = number
    return numbers


def _number(text: str, decimal: str) -> float | None:
    if text.lower() in _MISSING:
        return math.nan
    # Python reads 1_0 as ten; and beside decimal commas, a point groups thousands.
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None
