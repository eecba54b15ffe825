"""Tables of spectra: what they hold beside the spectra, and how a DataArray carries that."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.scene.axes import DIMENSIONS
from dbs.scene.bands import BandTable
from dbs.scene.cells import to_numbers
from dbs.scene.from_xarray import masked_as_nan
from dbs.scene.headings import AXIS_HEADING, find_bands, run_like_wavelengths

#: Marks a DataArray as a table, and holds its headings and dialect as JSON.
TABLE_ATTRIBUTE = "dbs_table"

_DIALECT = ("delimiter", "decimal", "has_mark", "has_headings")


_NAME = "the DataFrame"


@dataclass(frozen=True, eq=False)
class Table:
    columns: pd.DataFrame  #: a row for each spectrum
    #: For each of `columns`, how many of the source's bands stand to its left.
    places: tuple[int, ...] = ()
    delimiter: str = ","
    decimal: str = "."
    has_mark: bool = False  #: whether its CSV starts with a byte-order mark
    has_headings: bool = True  #: whether the bands' names are headings; a library's are any words
    index: pd.Index | None = None  #: a DataFrame's own, by which truth may be joined to it

    @classmethod
    def bare(cls, count: int) -> Self:
        return cls(pd.DataFrame(index=range(count)), has_headings=False)

    @classmethod
    def named(cls, names: Sequence[str]) -> Self:
        return cls(pd.DataFrame({"name": names}, dtype=object), (0,), has_headings=False)

    @classmethod
    def restored(cls, description: str, arrays: Mapping[Any, Any], count: int) -> Self:
        """From what `description` and `coordinates` gave. A dropped coordinate is left out."""
        stored = json.loads(description)
        kept = [column for column in stored["columns"] if column["coordinate"] in arrays]
        cells = {i: _plain(arrays[column["coordinate"]]) for i, column in enumerate(kept)}
        columns = pd.DataFrame(cells, index=range(count))
        columns.columns = pd.Index([column["heading"] for column in kept], dtype=object)
        places = tuple(column["place"] for column in kept)
        return cls(columns, places, **{name: stored[name] for name in _DIALECT})

    def rows(self, span: range) -> Self:
        columns = self.columns.iloc[span.start : span.stop].reset_index(drop=True)
        index = None if self.index is None else self.index[span.start : span.stop]
        return replace(self, columns=columns, index=index)

    def storable(self) -> Self:
        """With text in place of dates, categories and mixtures, which formats do not share."""
        columns = self.columns.copy()
        for i, (_, column) in enumerate(self.columns.items()):
            if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"):
                texts = ["" if pd.isna(cell) is True else str(cell) for cell in column]
                columns.isetitem(i, pd.Series(texts, dtype=object))
        return replace(self, columns=columns)

    def description(self) -> str:
        columns = [
            {"heading": str(heading), "coordinate": name, "place": place}
            for heading, name, place in zip(self.columns, self._names(), self.places, strict=True)
        ]
        dialect = {name: getattr(self, name) for name in _DIALECT}
        return json.dumps({"columns": columns} | dialect)

    def coordinates(self) -> dict[str, Any]:
        """Along y, so that they follow any choice of rows."""
        return {
            name: ("y", self.columns.iloc[:, i].to_numpy(), {"long_name": str(heading)})
            for i, (name, heading) in enumerate(zip(self._names(), self.columns, strict=True))
        }

    def _names(self) -> list[str]:
        # Not the headings: those may repeat, hold a slash, or be "x", "band" or "wavelength".
        return [f"column_{number}" for number in range(1, self.columns.shape[1] + 1)]


def _plain(array: Any) -> Any:
    """pandas does not take NumPy's strings of varying length."""
    return array.astype(object) if array.dtype.kind == "T" else array


def columns_beside(bands: Sequence[int], width: int) -> tuple[list[int], tuple[int, ...]]:
    """The positions of the columns that are not these bands, and their `Table.places`."""
    others = sorted(set(range(width)) - set(bands))
    return others, tuple(position - count for count, position in enumerate(others))


def is_bare_table(given: Any) -> bool:
    is_array = isinstance(given, np.ndarray | da.Array)
    return isinstance(given, pd.DataFrame) or (is_array and given.ndim == 2)


def table_as_dataarray(given: Any) -> xr.DataArray:
    if 0 in given.shape:
        raise InputError(f"The table is empty: its shape is {given.shape}.")
    if isinstance(given, pd.DataFrame):
        _warn_if_in_columns(given)
        positions, bands = find_bands(list(given.columns), _NAME)
        values = _spectra(given.iloc[:, positions])
        others, places = columns_beside(positions, given.shape[1])
        table = Table(given.iloc[:, others].reset_index(drop=True), places)
    else:
        values = masked_as_nan(np.asarray(given) if isinstance(given, np.matrix) else given)
        bands, table = BandTable.numbered(given.shape[1]), Table.bare(len(given))
    coordinates = bands.coordinates_and_attributes()[0] | table.coordinates()
    attributes = {TABLE_ATTRIBUTE: table.description()}
    return xr.DataArray(values.T[:, :, None], coordinates, DIMENSIONS, attrs=attributes)


def _warn_if_in_columns(frame: pd.DataFrame) -> None:
    """Unlike a file, a DataFrame is never turned: its rows are what `apply` gives back."""
    for name, cells in [(frame.index.name, frame.index), *frame.items()]:
        is_axis = AXIS_HEADING.search(str(name)) and cells.dtype.kind in "iuf"
        if is_axis and run_like_wavelengths(np.asarray(cells, float)):
            warn(
                f"Each row of {_NAME} was taken as a spectrum, though {name!r} runs down it like "
                "wavelengths. If each column is a spectrum, make those the index and transpose it."
            )
            return


def take_columns(given: Any, table: Table, positions: NDArray) -> Any:
    """A bare table with only the bands at these positions, and all its other columns."""
    if not isinstance(given, pd.DataFrame):
        return given[:, positions]
    others = np.array(table.places, int) + np.arange(len(table.places))
    bands = np.setdiff1d(np.arange(given.shape[1]), others)
    return given.iloc[:, np.union1d(others, bands[positions])].copy()


def _spectra(frame: pd.DataFrame) -> NDArray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy()
    return np.column_stack([_numbers(column) for _, column in frame.items()])


def _numbers(column: pd.Series) -> NDArray:
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    return to_numbers(
        ["" if gap else str(cell) for cell, gap in zip(column, column.isna(), strict=True)],
        ".",
        lambda row: f"Row {column.index[row]} of {_NAME}, under {column.name!r},",
    )
