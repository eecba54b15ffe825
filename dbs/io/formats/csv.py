"""A table of spectra in CSV or TSV, a row for each; written in the dialect that it came in."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.envi_header import find_header
from dbs.io.formats import gdal
from dbs.io.formats.base import Hints, Reader, Sink, StoredScene, Writer
from dbs.io.text_tables import Sheet, as_text
from dbs.scene.bands import BandTable
from dbs.scene.cells import to_numbers
from dbs.scene.headings import find_bands
from dbs.scene.scene import Scene
from dbs.scene.table import Table, columns_beside
from dbs.scene.tiles import Tile
from dbs.storage.location import Location
from dbs.storage.text import decode

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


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
    if hints.is_layer:
        return gdal.read(location, hints)  # A grid of x, y and z.
    sheet = Sheet.read(location)
    positions, bands = find_bands(sheet.headings, sheet.name)
    others, places = columns_beside(positions, len(sheet.headings))

    def place(line: int, band: int) -> str:
        return f"Line {line} of {location}, under {sheet.headings[positions[band]]!r},"

    spectra, texts = [], []
    for line, cells in sheet.rows():
        numbers = [cells[position] for position in positions]
        spectra.append(to_numbers(numbers, sheet.decimal, partial(place, line)))
        texts.append([cells[position] for position in others])
    if not spectra:
        raise InputError(f"{location} has headings, but no spectra under them.")
    if labels := [text for text in texts[-1] if text.strip(" :").lower() in _SUMMARIES]:
        warn(f"The last row of {location}, {labels[0]!r}, counts as a spectrum; delete it if not.")
    headings = [sheet.headings[position].strip() for position in others]
    columns = pd.DataFrame(texts, range(len(texts)), headings, dtype=object)
    return StoredScene(
        _Spectra(np.stack(spectra).T[:, :, None]),
        bands,
        (location,),
        loads_whole=True,
        provenance={} if bands.wavelength is None else {"wavelengths": "the headings"},
        table=Table(columns, places, sheet.delimiter, sheet.decimal, sheet.has_mark),
    )


def accepts(location: Location, head: bytes) -> bool:
    is_named = bool(head) and location.suffix in (".csv", ".tsv", ".tab")
    return is_named and not ("\0" in decode(head) and find_header(location))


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
WRITERS = (
    Writer(
        "csv", ".csv", (".csv",), partial(create_spreadsheet, tabs=False), check=_check_is_table
    ),
    Writer("tsv", ".tsv", (".tsv",), partial(create_spreadsheet, tabs=True), check=_check_is_table),
)
