"""DataFrames and 2-D arrays as tables of spectra."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.scene.axes import DIMENSIONS
from dbs.scene.bands import BandTable
from dbs.scene.cells import to_numbers
from dbs.scene.dimensions import masked_as_nan
from dbs.scene.headings import find_bands
from dbs.scene.table import TABLE_ATTRIBUTE, Table, beside

_NAME = "the DataFrame"


def is_bare_table(given: Any) -> bool:
    is_array = isinstance(given, np.ndarray | da.Array)
    return isinstance(given, pd.DataFrame) or (is_array and given.ndim == 2)


def table_as_dataarray(given: Any) -> xr.DataArray:
    if 0 in given.shape:
        raise InputError(f"The table is empty: its shape is {given.shape}.")
    if isinstance(given, pd.DataFrame):
        positions, bands = find_bands(list(given.columns), _NAME)
        values = _spectra(given.iloc[:, positions])
        others, places = beside(positions, given.shape[1])
        table = Table(given.iloc[:, others].reset_index(drop=True), places)
    else:
        values = masked_as_nan(np.asarray(given) if isinstance(given, np.matrix) else given)
        bands, table = BandTable.numbered(given.shape[1]), Table.bare(len(given))
    coordinates = bands.coordinates_and_attributes()[0] | table.coordinates()
    attributes = {TABLE_ATTRIBUTE: table.description()}
    return xr.DataArray(values.T[:, :, None], coordinates, DIMENSIONS, attrs=attributes)


def take_columns(given: Any, table: Table, positions: Array) -> Any:
    """A bare table with only the bands at these positions, and all its other columns."""
    if not isinstance(given, pd.DataFrame):
        return given[:, positions]
    others = np.array(table.places, int) + np.arange(len(table.places))
    bands = np.setdiff1d(np.arange(given.shape[1]), others)
    return given.iloc[:, np.union1d(others, bands[positions])].copy()


def _spectra(frame: pd.DataFrame) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy()
    return np.column_stack([_numbers(column) for _, column in frame.items()])


def _numbers(column: pd.Series) -> Array:
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    return to_numbers(
        ["" if gap else str(cell) for cell, gap in zip(column, column.isna(), strict=True)],
        ".",
        lambda row: f"Row {column.index[row]} of {_NAME}, under {column.name!r},",
    )
