"""What a table's cell means: a number, text, or nothing."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError

#: Numbers from here on stand for none, such as NetCDF's fill or a library's deleted channels.
HUGE = 1e30

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-"}
_LOOK_ALIKES = str.maketrans("−－．，", "--.,")
_FRACTION = {mark: re.compile(rf"[-+]?\d*[{mark}]\d+([eE][-+]?\d+)?") for mark in ".,"}
# Only a decimal mark after them shows that the other marks group thousands.
_GROUPED = {
    ".": re.compile(r"\s*[-+]?[1-9]\d{0,2}([,' \xa0\u202f]\d{3})+\.\d+\s*"),
    ",": re.compile(r"\s*[-+]?[1-9]\d{0,2}([.' \xa0\u202f]\d{3})+,\d+\s*"),
}
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def to_number(cell: Any, decimal: str = ".") -> float | None:
    """NaN for a missing value, and None for what is no number."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        cell = cell if cell.isascii() else cell.translate(_LOOK_ALIKES)
        if decimal in cell and _GROUPED[decimal].fullmatch(cell):
            cell = re.sub(rf"[^-\d{decimal}]", "", cell)
        # Python reads 1_0 as ten; and beside decimal commas, a point groups thousands.
        if "_" in cell or (decimal == "," and "." in cell):
            return None
        cell = cell.replace(decimal, ".")
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def any_number(cell: str) -> float:
    """With either decimal mark; NaN for all else."""
    number = to_number(cell)
    if number is None and "," in cell:
        number = to_number(cell, ",")
    return math.nan if number is None else number


def is_number(cell: str) -> bool:
    return not math.isnan(any_number(cell))


def decimal_of(cells: Iterable[str], *, expects_commas: bool) -> str:
    """The mark that most of these cells have."""
    cells = [cell.strip() for cell in cells]
    commas, points = ([cell for cell in cells if _FRACTION[mark].fullmatch(cell)] for mark in ",.")
    if not expects_commas and all(map(_MAYBE_THOUSANDS.fullmatch, commas)):
        return "."  # These commas may as well group thousands, so they are not read as numbers.
    return "," if len(commas) > len(points) else "."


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
            raise no_number(place(position), cell, decimal)
        numbers[position] = number
    return numbers


def no_number(place: str, cell: Any, decimal: str) -> InputError:
    return InputError(
        f"{place} holds {str(cell)[:40]!r}, which is not a number like 1234{decimal}5. "
        "Correct the cell, or empty it."
    )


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


def counts_up(numbers: NDArray) -> bool:
    """From 0 or from 1."""
    return numbers[0] in (0, 1) and np.array_equal(numbers, numbers[0] + np.arange(len(numbers)))


def is_numeric(cells: Any, decimal: str = ".") -> bool:
    return all(to_number(cell, decimal) is not None for cell in cells)
