"""Truth with a row for each sample: a table of coordinates, or answers for a table of spectra."""

from typing import Any

import numpy as np
import pandas as pd

from dbs.errors import InputError
from dbs.io.truth.cells import answers_of, numbers_of
from dbs.io.truth.features import Features, Part
from dbs.scene.scene import Scene

SPREADSHEET_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xls")

_MAP = ("x", "easting"), ("y", "northing")
_DEGREES = ("lon", "long", "lng", "longitude"), ("lat", "latitude")
_PIXELS = ("col", "column"), ("row",)


def read_coordinates(table: pd.DataFrame, scene: Scene, kind: str, column: Any) -> Features:
    decimal, table = table.attrs.get("decimal", "."), table.rename(columns=str)
    # Fields are often laid out in rows and columns of their own, so map coordinates come first.
    systems: Any = (_DEGREES, _MAP, _PIXELS) if scene.grid.crs else (_MAP, _PIXELS, _DEGREES)
    if scene.grid.transform is None:
        systems = _PIXELS, _MAP, _DEGREES
    pairs = {system: pair for system in systems if (pair := _headings(table, system))}
    if not pairs:
        raise InputError(
            f"A table of {kind} needs the columns x and y, lon and lat, or row and col; "
            f"this one has: {', '.join(table.columns[:20])}."
        )
    system, pair = next(iter(pairs.items()))
    ignored = [name for names in pairs.values() for name in names]
    answers, known, names = answers_of(table, kind, column, ignored)
    places = np.column_stack([numbers_of(table[name], name, decimal) for name in pair])
    if (unplaced := known & np.isnan(places).any(axis=1)).any():
        raise InputError(
            f"Entry {unplaced.argmax() + 1} of the {kind} lacks its {' or '.join(pair)}; "
            "fill that in, or remove the row."
        )
    parts = [Part(int(row), [places[row : row + 1]]) for row in np.flatnonzero(known)]
    crs = "EPSG:4326" if system == _DEGREES else None
    return Features(parts, answers, names, crs, in_pixels=system == _PIXELS)


def read_per_spectrum(truth: Any, scene: Scene, kind: str, column: Any) -> Features:
    """`truth` names columns of the scene's own table, or has a row for each of its spectra."""
    own, count = scene.table_columns, scene.shape[0]
    is_list = isinstance(truth, list | tuple) and all(isinstance(name, str) for name in truth)
    if isinstance(truth, str) or (is_list and (len(truth) != count or set(truth) <= set(own))):
        table, column = own, truth
    elif isinstance(truth, pd.DataFrame):
        table = truth
    else:
        table = _as_table(truth)
        column = list(table.columns) if column is None else column
    answers, known, names = answers_of(table, kind, column)
    if len(table) != count:
        raise InputError(
            f"The {kind} have {len(table)} rows and the table {count} spectra; "
            "give one row for each, in the same order."
        )
    parts = [Part(int(row), [np.array([[0.0, row]])]) for row in np.flatnonzero(known)]
    return Features(parts, answers, names, in_pixels=True)


def _as_table(truth: Any) -> pd.DataFrame:
    cells = np.asarray(truth, object)
    if np.ma.isMaskedArray(truth):
        cells = np.where(np.ma.getmaskarray(truth), np.array(None), cells)
    if cells.ndim == 0 or not cells.size:
        raise InputError(f"Expected a column's name or an entry for each spectrum, not {truth!r}.")
    cells = cells.reshape(len(cells), -1)
    names = [f"value {at + 1}" for at in range(cells.shape[1])]
    if len(names) == 1:
        names = [truth.name if isinstance(truth, pd.Series) and truth.name else "value"]
    return pd.DataFrame(cells, columns=list(map(str, names)))


def _headings(table: pd.DataFrame, system: tuple[tuple[str, ...], ...]) -> list[str]:
    """Those of both axes, or none."""
    found = [[name for name in table.columns if name.strip().lower() in axis] for axis in system]
    if not all(found):
        return []
    if several := next((names for names in found if len(names) > 1), None):
        raise InputError(f"The columns {' and '.join(several)} name one coordinate; keep one.")
    return [names[0] for names in found]
