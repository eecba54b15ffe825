"""Classes and values from the cells of a table or the attributes of features."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dbs.arrays import Array
from dbs.errors import InputError, check_choice
from dbs.io.truth.samples import LABELS

_UNMEASURED = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}


def choose_columns(column: Any, known: Sequence[str], candidates: Sequence[str]) -> list[str]:
    """The names in `column`, a list or separated by commas; else the only candidate."""
    if column is None:
        if len(candidates) == 1:
            return list(candidates)
        listed = ", ".join(candidates or known) or "none"
        raise InputError(f"Say with `column` (--column) which to use; the choices are: {listed}.")
    if not isinstance(column, list | tuple):
        column = [column] if column in known else map(str.strip, str(column).split(","))
    names = list(dict.fromkeys(map(str, column)))
    for name in names or [""]:
        check_choice("column", name, known)
        if list(known).count(name) > 1:
            raise InputError(f"Several columns are called {name!r}; give each a name of its own.")
    return names


def answers_of(
    table: pd.DataFrame, kind: str, column: Any, ignored: Sequence[str] = ()
) -> tuple[Array, Array, list[str]]:
    """Each row's answer, whether it has one, and the names of the classes or values."""
    decimal, table = table.attrs.get("decimal", "."), table.rename(columns=str)
    candidates = [name for name in table.columns if name not in ignored]
    if kind != LABELS and column is None and len(candidates) > 1:
        candidates = [name for name in candidates if is_numeric(table[name], decimal)]
    chosen = choose_columns(column, list(table.columns), candidates)
    if kind == LABELS:
        if len(chosen) > 1:
            raise InputError(f"Labels are one column, not {len(chosen)}: {', '.join(chosen)}.")
        answers, names = classes_of(table[chosen[0]], decimal)
        known: Any = answers >= 0
    else:
        answers = np.column_stack([numbers_of(table[name], name, decimal) for name in chosen])
        names, known = chosen, np.isfinite(answers).any(axis=1)
    if not known.any():
        raise InputError(f"The column {', '.join(chosen)} of the {kind} is empty.")
    return answers, known, names


def classes_of(cells: Any, decimal: str = ".") -> tuple[Array, list[str]]:
    """Positions among the names, or -1 where unlabelled; numbers are in numeric order."""
    codes, distinct = pd.factorize(np.asarray(cells, object))
    texts = [(c.decode(errors="replace") if isinstance(c, bytes) else str(c)) for c in distinct]
    texts = ["" if text.strip() in ("nan", "NaN") else text.strip() for text in texts]
    numbers = {text: _number(text, decimal) for text in texts if text}
    finite = {text: n for text, n in numbers.items() if n is not None and math.isfinite(n)}
    if len(finite) < len(numbers):
        names = sorted(numbers)
    else:
        if fractions := [number for number in finite.values() if number % 1]:
            raise InputError(
                f"Labels must be whole numbers or names, and one is {fractions[0]:g}; "
                "give measurements as values."
            )
        texts = [text and str(int(text if text.isdecimal() else finite[text])) for text in texts]
        names = sorted(set(texts) - {""}, key=int)
    positions = {name: at for at, name in enumerate(names)}
    return np.array([*(positions.get(text, -1) for text in texts), -1])[codes], names


def numbers_of(cells: Any, name: str, decimal: str = ".") -> Array:
    """NaN where unmeasured."""
    numbers = [_number(cell, decimal) for cell in cells]
    if None in numbers:
        at = numbers.index(None)
        raise InputError(
            f"The column {name!r} must hold numbers, and its entry {at + 1} is "
            f"{list(cells)[at]!r}; leave a cell empty where nothing was measured."
        )
    values = np.array(numbers, float)
    return np.where(np.isfinite(values), values, np.nan)


def is_numeric(cells: Any, decimal: str = ".") -> bool:
    return all(_number(cell, decimal) is not None for cell in cells)


def _number(cell: Any, decimal: str) -> float | None:
    if isinstance(cell, str):
        # Python alone reads 1_2 as twelve.
        if "_" in cell:
            return None
        cell = None if cell.strip().lower() in _UNMEASURED else cell.replace(decimal, ".")
    try:
        return math.nan if pd.isna(cell) else float(cell)
    except (TypeError, ValueError):
        return None
