"""A table of spectra in CSV or TSV: a row for each spectrum, and a column for each band."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dbs.arrays import Array
from dbs.errors import InputError, warn
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.spreadsheets import Sheet
from dbs.io.storage.location import Location
from dbs.scene.cells import to_numbers
from dbs.scene.headings import find_bands
from dbs.scene.table import Table, beside

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True, eq=False)
class _Spectra:
    """Held in memory, as text costs too much to parse again for each pass."""

    values: Array  #: (band, row, 1)
    block = (1, 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.values), self.values.shape[1], 1

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        return self.values[bands, rows.start : rows.stop, columns.start : columns.stop]


def read(location: Location, hints: Hints) -> StoredScene:
    sheet = Sheet.read(location)
    positions, bands = find_bands(sheet.headings, sheet.name)
    others, places = beside(positions, len(sheet.headings))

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
    return bool(head) and location.suffix in (".csv", ".tsv", ".tab")


# Before ENVI's, which would take the header of a scene with the same stem for this file's.
READER = Reader(accepts, read, order=4)
