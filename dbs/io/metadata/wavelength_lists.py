"""A user's list of wavelengths: one per line, one row, a table with headings, or a header."""

import csv
import re
from collections.abc import Sequence

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.metadata.claims import NUMBER, Claims, claims_of_fields
from dbs.io.metadata.envi_header import parse_header
from dbs.io.storage.location import Location
from dbs.io.storage.text_files import read_text
from dbs.scene.units import nanometres_per

_WIDTH_HEADING = r"fwhm|width"
_CENTRE_HEADING = r"wave|wellen|longueur|cent(er|re)|lambda|λ|\bc?wv?l\b|\b[nuµμ]m\b|nanom|microm"
# One list spans less than this factor; beyond it, units or separators are mixed up.
_WIDEST_RATIO = 200


def read_wavelengths(location: Location, count: int) -> Claims:
    return parse_wavelengths(read_text(location), count, location)


def parse_wavelengths(text: str, count: int, name: object) -> Claims:
    if text.lstrip().upper().startswith("ENVI"):
        claims = claims_of_fields(parse_header(text, name), count, name)
        if claims.wavelength is None:
            raise InputError(f"{name} does not list {count} wavelengths.")
        return Claims(claims.wavelength, claims.fwhm, claims.unit)

    heading, rows = _table(text, name)
    if len(rows) == 1 and len(rows[0]) > 1 and count > 1:
        heading, rows = [], [[value] for value in rows[0]]
    if len(rows) != count:
        raise InputError(f"{name} lists {len(rows)} wavelengths, and the scene has {count} bands.")
    columns = np.array(rows).T
    centres, widths = _choose_columns(heading, columns, name)
    values = columns[centres]
    if not (np.isfinite(values).all() and 0 < values.max() / _WIDEST_RATIO < values.min()):
        raise InputError(
            f"The wavelengths in {name} run from {values.min():g} to {values.max():g}; "
            "give positive numbers in one unit, without thousands separators."
        )
    words = re.findall(r"[^\W\d_]{2,}", heading[centres]) if heading else []
    unit = next((word for word in words if nanometres_per(word) in (1, 1e3)), None)
    return Claims(values, None if widths is None else columns[widths], unit)


def _table(text: str, name: object) -> tuple[list[str], list[list[float]]]:
    """The last row of words above the numbers, and the numbers; NaN for a word among them."""
    lines = [
        (number, line)
        for number, line in enumerate(text.replace("\0", "").split("\n"), 1)
        if line.strip(' \t;,"\xa0') and not line.lstrip().startswith(("#", "sep="))
    ]
    if not lines:
        return [], []
    delimiter = _find_delimiter([line.strip() for _, line in lines], name)
    heading: list[str] = []
    rows: list[list[float]] = []
    for number, line in lines:
        cells = _cells(line, delimiter)
        values = [_number(cell) for cell in cells]
        if np.isnan(values).all() and not rows:
            heading = cells
        elif np.isnan(values).all() or (rows and len(values) != len(rows[0])):
            raise InputError(f"Line {number} of {name}, {line[:40]!r}, is not like those above it.")
        else:
            rows.append(values)
    return heading if rows and len(heading) == len(rows[0]) else [], rows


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


def _counts(column: Array) -> bool:
    return column[0] in (0, 1) and np.array_equal(column, column[0] + np.arange(len(column)))


def _choose_columns(heading: Sequence[str], columns: Array, name: object) -> tuple[int, int | None]:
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
