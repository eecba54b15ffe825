"""A user's list of wavelengths: a column, a row, a table with headings, or a metadata file."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.band_tags import NUMBER, first_bad_cell, metadata_of_fields
from dbs.io.envi_header import parse_header
from dbs.io.sidecars import DlrMetadata
from dbs.scene.band_metadata import BandMetadata
from dbs.scene.wavelengths import nanometres_per
from dbs.storage.location import Location
from dbs.storage.text import read_text

_WIDTH_HEADING = r"fwhm|width"
_CENTRE_HEADING = r"wave|wellen|longueur|cent(er|re)|lambda|λ|\bc?wv?l\b|\b[nuµμ]m\b|nanom|microm"
# A comment, but not a spreadsheet's error value, such as #N/A.
_NO_ROW = r"\s*(sep=|#(?!N/A|NV\b|[A-Z/0]+[!?](?! *\w)))"
# One list spans less than this factor; beyond it, units or separators are mixed up.
_WIDEST_RATIO = 200


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_wavelengths(location: Location, count: int) -> BandMetadata:
    return parse_wavelengths(read_text(location), count, location)


def parse_wavelengths(text: str, count: int, name: object) -> BandMetadata:
    if text.lstrip().upper().startswith("ENVI"):
        return _of_header(text, count, name)
    if text.lstrip().startswith("<") and "bandCharacterisation" in text:
        stated = DlrMetadata.parse(text, name).columns
        if len(stated.get("wavelength", ())) != count:
            raise InputError(f"{name} does not list {count} wavelengths.")
        return BandMetadata(wavelength=stated["wavelength"], fwhm=stated.get("fwhm"), unit="nm")

    above, rows = _table(text, name)
    heading = above.cells if above and rows and len(above.cells) == len(rows[0].cells) else []
    if len(rows) == 1 and len(rows[0].cells) > 1 and count > 1:
        heading, rows = [], [_Row(rows[0].line, [cell]) for cell in rows[0].cells]
    if len(rows) != count:
        problem = f"{name} lists {len(rows)} wavelengths, and the scene has {count} bands."
        if above and len(rows) == count - 1:
            problem += f" Line {above.line}, {' '.join(above.cells)[:40]!r}, was read as a heading."
        raise InputError(problem)
    columns = np.array([[_number(cell) for cell in row.cells] for row in rows]).T
    centres, widths = _choose_columns(heading, columns, name)
    values = columns[centres]
    _check_centres(values, [_Row(row.line, [row.cells[centres]]) for row in rows], name)
    if widths is not None and 0 < np.isnan(columns[widths]).sum() < count:
        row = rows[np.isnan(columns[widths]).argmax()]
        warn(f"{_cell_in(row.line, row.cells[widths], name)} is no number; that band has no width.")
    words = re.findall(r"[^\W\d_]{2,}", heading[centres]) if heading else []
    unit = next((word for word in words if nanometres_per(word) in (1, 1e3)), None)
    return BandMetadata(
        wavelength=values, fwhm=None if widths is None else columns[widths], unit=unit
    )


def _of_header(text: str, count: int, name: object) -> BandMetadata:
    fields = parse_header(text, name)
    if cell := first_bad_cell(fields.get("wavelength", "")):
        start = max(text.find(fields["wavelength"]), 0)
        line = text.count("\n", 0, text.find(cell, start)) + 1
        raise InputError(f"{_cell_in(line, cell, name)} is no wavelength; give a positive number.")
    metadata = metadata_of_fields(fields, count, name)
    if metadata.wavelength is None:
        raise InputError(f"{name} does not list {count} wavelengths.")
    return BandMetadata(wavelength=metadata.wavelength, fwhm=metadata.fwhm, unit=metadata.unit)


def _check_centres(values: NDArray, rows: Sequence[_Row], name: object) -> None:
    is_bad = ~(np.isfinite(values) & (values > 0))
    if is_bad.any():
        line, (cell,) = rows[int(is_bad.argmax())]
        raise InputError(f"{_cell_in(line, cell, name)} is no wavelength; give a positive number.")
    if values.max() / _WIDEST_RATIO >= values.min():
        line, (cell,) = rows[np.abs(np.log(values) - np.median(np.log(values))).argmax()]
        raise InputError(
            f"{_cell_in(line, cell, name)} is far from the other wavelengths; give positive "
            "numbers in one unit, without thousands separators."
        )


def _cell_in(line: int, cell: str, name: object) -> str:
    return f"{cell[:40]!r} on line {line} of {name}"


def _table(text: str, name: object) -> tuple[_Row | None, list[_Row]]:
    """The last row of words above the numbers, and the rows of numbers."""
    lines = [
        (number, line)
        for number, line in enumerate(text.replace("\0", "").split("\n"), 1)
        if line.strip(' \t;,"\xa0') and not re.match(_NO_ROW, line)
    ]
    if not lines:
        return None, []
    delimiter = _find_delimiter([line.strip() for _, line in lines], name)
    heading = None
    rows: list[_Row] = []
    for number, line in lines:
        cells = _cells(line, delimiter)
        is_words = np.isnan([_number(cell) for cell in cells]).all()
        if is_words and not rows:
            heading = _Row(number, cells)
        elif is_words or (rows and len(cells) != len(rows[0].cells)):
            raise InputError(f"Line {number} of {name}, {line[:40]!r}, is not like those above it.")
        else:
            rows.append(_Row(number, cells))
    return heading, rows


def _find_delimiter(lines: list[str], name: object) -> str | None:
    """None for spaces, or for one column, in which a comma is a decimal mark."""
    delimiter = next((d for d in "\t;|," if d in re.sub('"[^"]*"', "", lines[-1])), None)
    numeric = [line for line in lines if re.fullmatch("[0-9]+(,[0-9]+)?", line)]
    if delimiter != "," or len(numeric) < 2 or numeric != lines[-len(numeric) :]:
        return delimiter
    heading = lines[-len(numeric) - 1 :][: len(lines) > len(numeric)]
    if not all("," in line for line in heading + numeric):
        return None
    if heading or _counts(np.array([float(line.partition(",")[0]) for line in numeric])):
        return delimiter
    raise InputError(
        f"{numeric[0]!r} in {name} could be one number or two; "
        "use decimal points, or add a heading per column."
    )


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        parts = line.replace('"', " ").split()
        # "Wavelength (nm)" is one heading, and "420.5 nm" one value.
        joined = re.sub(r"\s+(?=[(\[]|[nuµμ]m\b)", "\0", " ".join(parts))
        return [cell.replace("\0", " ") for cell in joined.split(" ")]
    try:
        cells = [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]
    return [cell for cell in cells if cell] or [""]


def _number(cell: str) -> float:
    text = re.sub(r"[\s'{}\[\]]|[nuµμ]m$", "", cell)
    if "," in text and "." in text:
        text = text.replace("," if text.rindex(",") < text.rindex(".") else ".", "")
    text = text.replace(",", ".")
    return float(text) if re.fullmatch(NUMBER, text) else np.nan


def _counts(column: NDArray) -> bool:
    return column[0] in (0, 1) and np.array_equal(column, column[0] + np.arange(len(column)))


def _choose_columns(
    heading: Sequence[str], columns: NDArray, name: object
) -> tuple[int, int | None]:
    """The positions of the centres and of the widths."""
    names = [cell.lower().replace("_", " ") for cell in heading]
    widths = [n for n, cell in enumerate(names) if re.search(_WIDTH_HEADING, cell)]
    centres = [
        n for n, cell in enumerate(names) if n not in widths and re.search(_CENTRE_HEADING, cell)
    ]
    data = [
        n for n, column in enumerate(columns) if not (np.isnan(column).all() or _counts(column))
    ]
    if len(centres) != 1:
        centres = [n for n in data if n not in widths]
        if not names and len(data) == 2 and (columns[data[1]] < columns[data[0]] / 2).all():
            centres, widths = data[:1], data[1:]
    if len(centres) != 1:
        raise InputError(
            f"It is not plain which column of {name} holds the wavelengths; head it 'wavelength'."
        )
    for column, values in enumerate(columns):
        if column != centres[0] and not _counts(values) and _counts(np.sort(values)):
            raise InputError(
                f"The rows of {name} are not in the order of their band numbers; sort them."
            )
    return centres[0], widths[0] if widths else None
