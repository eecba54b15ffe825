"""What a table's cell means: a number, text, or nothing."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-"}


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def to_number(cell: Any, decimal: str = ".") -> float | None:
    """NaN for a missing value, and None for what is no number."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        # Python reads 1_0 as ten; and beside decimal commas, a point groups thousands.
        if "_" in cell or (decimal == "," and "." in cell):
            return None
        cell = cell.replace("\N{MINUS SIGN}", "-").replace(decimal, ".")
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def to_numbers(cells: Sequence[str], decimal: str, place: Callable[[int], str]) -> NDArray:
    """Empty cells are NaN. `place` says in words where the cell at a position is."""
    joined = "".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        with suppress(ValueError):
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            return np.array(plain, np.float64)
    numbers = np.empty(len(cells))
    for position, cell in enumerate(cells):
        number = to_number(cell, decimal)
        if number is None:
            raise InputError(
                f"{place(position)} holds {cell[:40]!r}, which is not a number like "
                f"1234{decimal}5. Correct the cell, or empty it."
            )
        numbers[position] = number
    return numbers


def numbers_of(cells: Any, name: str, decimal: str = ".") -> NDArray:
    """NaN where unmeasured."""
    numbers = [to_number(cell, decimal) for cell in cells]
    if None in numbers:
        at = numbers.index(None)
        raise InputError(
            f"The column {name!r} must hold numbers, and its entry {at + 1} is "
            f"{list(cells)[at]!r}; leave a cell empty where nothing was measured."
        )
    values = np.array(numbers, float)
    return np.where(np.isfinite(values), values, np.nan)


def is_numeric(cells: Any, decimal: str = ".") -> bool:
    return all(to_number(cell, decimal) is not None for cell in cells)
