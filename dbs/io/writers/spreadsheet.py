"""A table of spectra as CSV or TSV, in the dialect that it came in."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.storage.location import Location
from dbs.io.tables import as_text
from dbs.io.writers.interface import Sink, Writer
from dbs.scene.bands import BandTable
from dbs.scene.scene import Scene


def _check_is_table(scene: Scene, target: Location) -> None:
    if scene.table is None:
        raise InputError(
            f"Only a table of spectra can be written as {target.name}, and this is an image; "
            "end the output in .zarr, .tif or .img."
        )


@contextmanager
def open_spreadsheet(scene: Scene, target: Location, *, tabs: bool) -> Iterator[Sink]:
    _check_is_table(scene, target)
    table = scene.table
    assert table is not None
    spectra = np.empty(scene.values.shape[1::-1], scene.values.dtype)

    def write(tile: Array, corner: tuple[int, int]) -> None:
        spectra[corner[0] : corner[0] + tile.shape[1]] = tile[:, :, 0].T

    yield Sink(scene.values, write)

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


def _band_cells(spectrum: Array, scene: Scene, decimal: str) -> list[str]:
    """Physical values, as CSV has no place for a scale or a nodata value."""
    missing = np.isnan(spectrum) | (spectrum == scene.nodata)
    if scene.bands.scale is not None or scene.bands.offset is not None:
        spectrum = spectrum * scene.bands.gains + scene.bands.biases
    return [
        "" if gap else str(value).removesuffix(".0").replace(".", decimal)
        for value, gap in zip(spectrum, missing, strict=True)
    ]


WRITERS = (
    Writer("csv", ".csv", (".csv",), partial(open_spreadsheet, tabs=False), check=_check_is_table),
    Writer("tsv", ".tsv", (".tsv",), partial(open_spreadsheet, tabs=True), check=_check_is_table),
)
