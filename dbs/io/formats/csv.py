"""A table of spectra as text or a workbook; written as CSV, in the dialect that it came in."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from rasterio.errors import RasterioIOError

from dbs.errors import InputError, warn
from dbs.io.envi_header import find_data, find_header
from dbs.io.formats import gdal
from dbs.io.formats.base import Hints, Reader, Sink, StoredScene, Writer
from dbs.io.spectra_tables import columns_of, orient
from dbs.io.table_files import DELIMITED, PLAIN, WORKBOOKS, table_suffix
from dbs.io.table_layout import SPACES
from dbs.io.text_tables import Sheet, as_text
from dbs.scene.bands import BandTable
from dbs.scene.cells import to_numbers
from dbs.scene.headings import find_bands
from dbs.scene.response import resample
from dbs.scene.scene import Scene
from dbs.scene.table import Table, columns_beside
from dbs.scene.tiles import Tile
from dbs.storage.gdal import open_dataset
from dbs.storage.location import Location
from dbs.storage.text import decode

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "median", "max"}
_SUMMARIES |= {"sd", "std", "stdev", "std dev", "standard deviation"}

#: The (row, band) values, their bands, and a `Table`'s columns and places.
_Parts = tuple[NDArray, BandTable, pd.DataFrame, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class _Spectra:
    """Held in memory, as text costs too much to parse again for each pass."""

    values: NDArray  #: (band, row, 1)
    block = (1, 1)
    chunk = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.values), self.values.shape[1], 1

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        return self.values[bands, rows.start : rows.stop, columns.start : columns.stop]


def read(location: Location, hints: Hints) -> StoredScene:
    if hints.is_layer or (location.suffix in PLAIN and _is_grid(location)):
        return gdal.read(location, hints)
    sheet, is_in_columns = orient(Sheet.read(location, hints.variable))
    spectra, bands, columns, places = _of_columns(sheet) if is_in_columns else _of_rows(sheet)
    delimiter = "\t" if sheet.delimiter == SPACES else sheet.delimiter
    origin = "their column" if is_in_columns else "the headings"
    return StoredScene(
        _Spectra(spectra.T[:, :, None]),
        bands,
        (location,),
        loads_whole=True,
        provenance={} if bands.wavelength is None else {"wavelengths": origin},
        table=Table(columns, places, delimiter, sheet.decimal, sheet.has_mark, not is_in_columns),
    )


def _is_grid(location: Location) -> bool:
    """GDAL also takes many a table for a list of x, y and z; a true one repeats its x or y."""
    if find_header(location):  # It is another file's, or `accepts` had left this one to ENVI.
        return False
    try:
        with open_dataset(location) as dataset:
            if dataset.driver != "XYZ":
                return True
    except RasterioIOError:
        return location.sibling(f"{location.stem}.lbl").is_file()
    rows = [cells for _, cells in Sheet.parse(decode(location.head(4096)), str(location)).top]
    repeats = [a[:1] == b[:1] or a[1:2] == b[1:2] for a, b in pairwise(rows)]
    return 3 * sum(repeats) > len(repeats)


def _of_columns(sheet: Sheet) -> _Parts:
    spectra = columns_of(sheet)
    if not spectra or (axis := spectra[0].wavelengths) is None:
        raise InputError(f"{sheet.name} has wavelengths, but no spectra beside them.")
    # Where each spectrum has its own wavelengths, a shorter one ends in empty cells.
    kept = np.isfinite(axis) | np.isfinite(spectra[0].values)
    bands = BandTable.numbered(kept.sum(), wavelength=axis[kept])
    rows, moved = [], None
    for name, values, own, _ in spectra:
        assert own is not None
        if np.array_equal(own, axis, equal_nan=True):
            rows.append(values[kept])
        else:
            rows.append(resample(own, values, axis[kept], None))
            moved = name
    if moved is not None:
        warn(
            f"Spectra of {sheet.name}, such as {moved!r}, have wavelengths of their own, and were "
            f"interpolated to those of {spectra[0].name!r}."
        )
    names = Table.named([spectrum.name for spectrum in spectra])
    return np.array(rows), bands, names.columns, names.places


def _of_rows(sheet: Sheet) -> _Parts:
    positions, bands = find_bands(sheet.headings, sheet.name)
    others, places = columns_beside(positions, len(sheet.headings))

    def place(line: int, band: int) -> str:
        return f"Line {line} of {sheet.name}, under {sheet.headings[positions[band]]!r},"

    spectra, texts = [], []
    # Files that were joined end to end repeat their headings.
    for line, cells in (row for row in sheet.rows() if row.cells != sheet.headings):
        numbers = [cells[position] for position in positions]
        spectra.append(to_numbers(numbers, sheet.decimal, partial(place, line)))
        texts.append([cells[position] for position in others])
    if not spectra:
        raise InputError(f"{sheet.name} has headings, but no spectra under them.")
    if labels := [text for text in texts[-1] if text.strip(" :.").lower() in _SUMMARIES]:
        warn(
            f"The last row of {sheet.name}, {labels[0]!r}, counts as a spectrum; delete it if not."
        )
    headings = [sheet.headings[position].strip() for position in others]
    columns = pd.DataFrame(texts, range(len(texts)), headings, dtype=object)
    return np.stack(spectra), bands, columns, places


def accepts(location: Location, head: bytes) -> bool:
    suffix = table_suffix(location)
    if not head or suffix not in (*DELIMITED, *PLAIN):
        return False
    header = find_header(location)
    if header is None:
        return True
    # Beside a header, it is the data file unless it is text and the header has another.
    is_text = location.suffix == ".gz" or "\0" not in decode(head)
    if location.suffix in DELIMITED or not is_text:
        return is_text
    try:
        return find_data(header).name != location.name
    except InputError:
        return False


def _check_is_table(scene: Scene, target: Location) -> None:
    if scene.table is None:
        raise InputError(
            f"Only a table of spectra can be written as {target.name}, and this is an image; "
            "end the output in .zarr, .tif or .img."
        )


@contextmanager
def create_spreadsheet(scene: Scene, target: Location, *, tabs: bool) -> Iterator[list[Sink]]:
    table = scene.table
    assert table is not None
    spectra = np.empty(scene.values.shape[1::-1], scene.values.dtype)

    def write(tile: Tile) -> None:
        rows = tile.window.rows
        spectra[rows.start : rows.stop] = tile.values[:, :, 0].T

    yield [Sink(scene.values, write)]

    # Each other column goes back between the bands that it stood between.
    order = np.argsort([*(p + 0.5 for p in table.places), *scene.bands.numbers], kind="stable")
    if (np.diff(scene.bands.numbers) < 0).any():
        order = np.arange(len(order))
    encoding = "utf-8-sig" if table.has_mark else "utf-8"
    with target.open("wb") as file, io.TextIOWrapper(file, encoding, newline="") as text:
        writer = csv.writer(text, delimiter="\t" if tabs else table.delimiter)
        headings = [*map(str, table.columns), *_headings(scene.bands, table.has_headings)]
        writer.writerow([as_text(headings[i]) for i in order])
        for others, spectrum in zip(table.columns.to_numpy(object), spectra, strict=True):
            cells = [*map(_other_cell, others), *_band_cells(spectrum, scene, table.decimal)]
            writer.writerow([cells[i] for i in order])


def _headings(bands: BandTable, are_own_headings: bool) -> list[str]:
    if bands.band_name is not None and are_own_headings:
        return list(map(str, bands.band_name))
    if bands.wavelength is not None and np.isfinite(bands.wavelength).all():
        return [f"{wavelength:.10g} nm" for wavelength in bands.wavelength]
    return [f"b{number}" for number in bands.numbers]


def _other_cell(value: Any) -> str:
    return "" if pd.isna(value) is True else as_text(str(value))


def _band_cells(spectrum: NDArray, scene: Scene, decimal: str) -> list[str]:
    """Physical values, as CSV has no place for a scale or a nodata value."""
    missing = np.isnan(spectrum) | (spectrum == scene.nodata)
    if scene.bands.scale is not None or scene.bands.offset is not None:
        spectrum = spectrum * scene.bands.scale_or_one + scene.bands.offset_or_zero
    return [
        "" if gap else str(value).removesuffix(".0").replace(".", decimal)
        for value, gap in zip(spectrum, missing, strict=True)
    ]


READER = Reader(accepts, read)
WORKBOOK = Reader(lambda location, head: bool(head) and location.suffix in WORKBOOKS, read)
WRITERS = (
    Writer(
        "csv", ".csv", (".csv",), partial(create_spreadsheet, tabs=False), check=_check_is_table
    ),
    Writer("tsv", ".tsv", (".tsv",), partial(create_spreadsheet, tabs=True), check=_check_is_table),
)
