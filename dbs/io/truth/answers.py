"""Classes and values from a table's cells, less the marks and codes that stand for none."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.truth.fills import fill_among_classes, fill_among_values
from dbs.io.truth.samples import LABELS, check_class_count, choose_columns
from dbs.scene.cells import is_missing, is_numeric, numbers_of, to_number


class Wanted(NamedTuple):
    """What a user asks of the truth."""

    kind: str
    column: Any
    groups: Any
    most_classes: float


def answers_of(
    table: pd.DataFrame, wanted: Wanted, ignored: Sequence[str] = ()
) -> tuple[NDArray, NDArray, list[str]]:
    """Each row's answer, whether it has one, and the names of the classes or values."""
    kind, column, groups, most_classes = wanted
    decimal, table = table.attrs.get("decimal", "."), table.rename(columns=str)
    ignored = [*ignored, groups] if isinstance(groups, str) else ignored
    candidates = [name for name in table.columns if name not in ignored]
    if kind != LABELS and column is None and len(candidates) > 1:
        candidates = _measurements(table, candidates, decimal)
    chosen = choose_columns(column, list(table.columns), candidates)
    if kind == LABELS:
        if len(chosen) > 1:
            raise InputError(f"Labels are one column, not {len(chosen)}: {', '.join(chosen)}.")
        answers, names = classes_of(table[chosen[0]], decimal)
        known: Any = answers >= 0
        check_class_count(answers[known], most_classes)
    else:
        answers = np.column_stack([numbers_of(table[name], name, decimal) for name in chosen])
        for name, values in zip(chosen, answers.T, strict=True):
            values[np.isin(values, fill_among_values(values, name))] = np.nan
        names, known = chosen, np.isfinite(answers).any(axis=1)
    if not known.any():
        raise InputError(f"The column {', '.join(chosen)} of the {kind} is empty.")
    return answers, known, names


def _measurements(table: pd.DataFrame, names: list[str], decimal: str) -> list[str]:
    """The columns of numbers. One with a few remarks, such as <0.05, may be what was meant."""
    texts = {n: [cell for cell in table[n] if to_number(cell, decimal) is None] for n in names}
    for name, cells in texts.items():
        if 0 < 2 * len(cells) < len(table):
            warn(f"The column {name!r} holds text such as {cells[0]!r}, and was passed over.")
    return [name for name in names if not texts[name]]


def factorized(cells: Any) -> tuple[NDArray, NDArray]:
    """As by pandas; but cells that it cannot compare, such as lists, go by their text."""
    try:
        return pd.factorize(np.asarray(cells, object))
    except TypeError:
        return pd.factorize(np.array(list(map(str, cells)), object))


def texts_of(cells: Any) -> tuple[NDArray, list[str]]:
    """Each cell's position among the distinct cells, and those as text. The last is empty."""
    codes, distinct = factorized(cells)
    texts = [(c.decode(errors="replace") if isinstance(c, bytes) else str(c)) for c in distinct]
    return codes, [*map(plain_name, texts), ""]


def plain_name(text: str) -> str:
    """Names that look the same are the same, however their spaces and accents are encoded."""
    return unicodedata.normalize("NFC", re.sub(r"[^\S\t\r\n]", " ", text.strip()))


def marks_among(texts: Sequence[str], decimal: str = ".") -> set[str]:
    """Those that stand for an empty cell. Some marks may be names, in the right company."""
    others = [text for text in texts if not is_missing(text)]

    def is_name(mark: str) -> bool:
        if mark == "-":
            return any("+" in text for text in others)
        # The mildest grade of a disease, and sodium.
        return (mark.lower() == "none" or mark == "Na") and not is_numeric(others, decimal)

    return {text for text in texts if is_missing(text) and not is_name(text)}


def classes_of(cells: Any, decimal: str = ".") -> tuple[NDArray, list[str]]:
    """Positions among the names, or -1 where unlabelled; numbers are in numeric order."""
    codes, texts = texts_of(cells)
    marks = marks_among(texts, decimal)
    if written := sorted(marks - {"", "nan", "NaN"}):
        warn(
            f"Labels that read {' or '.join(map(repr, written))} were taken as unlabelled; "
            "if that is a class, rename it."
        )
    texts = ["" if text in marks else text for text in texts]
    numbers = {text: to_number(text, decimal) for text in texts if text}
    finite = {text: n for text, n in numbers.items() if n is not None and math.isfinite(n)}
    if len(finite) < len(numbers):
        names = sorted(numbers)
    else:
        every = np.array([finite.get(text, np.nan) for text in texts])[codes]
        fill = fill_among_classes(every[np.isfinite(every)])
        finite = {text: number for text, number in finite.items() if number not in fill}
        if fractions := [number for number in finite.values() if number % 1]:
            raise InputError(
                f"Labels must be whole numbers or names, and one is {fractions[0]:g}; "
                "give measurements as values."
            )
        whole = {text: str(int(text if text.isdecimal() else n)) for text, n in finite.items()}
        texts, names = [whole.get(text, "") for text in texts], sorted({*whole.values()}, key=int)
    positions = {name: at for at, name in enumerate(names)}
    return np.array([positions.get(text, -1) for text in texts])[codes], names
