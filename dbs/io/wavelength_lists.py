"""A user's list of wavelengths: a column, a row, a table with headings, or a metadata file."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.band_tags import first_bad_cell, metadata_of_fields
from dbs.io.envi_header import parse_header
from dbs.io.sidecars import DlrMetadata
from dbs.io.table_files import WORKBOOKS, read_table_text
from dbs.io.table_layout import SPACES, Row, find_delimiter, split_rows
from dbs.io.text_tables import Sheet
from dbs.scene.band_metadata import BandMetadata
from dbs.scene.cells import any_number, counts_up, is_missing, is_number
from dbs.scene.headings import WIDEST_RATIO
from dbs.scene.wavelengths import nanometres_per
from dbs.storage.location import Location
from dbs.storage.text import MOST_TEXT_BYTES, read_text

_WIDTH_HEADING = r"fwhm|width"
_CENTRE_HEADING = r"wave|wellen|longueur|cent(er|re)|lambda|λ|\bc?wv?l\b|\b[nuµμ]m\b|nanom|microm"
# A comment, but not a spreadsheet's error value, such as #N/A.
_COMMENT = re.compile(r"^[ \t]*#(?!N/A|NV\b|[A-Z/0]+[!?](?! *\w)).*", re.MULTILINE)
# What a list has from being pasted out of a program, or typed: brackets, and a unit after each
# number.
_DECORATION = re.compile(r"[\0'{}\[\]]|(?<=\d) ?[nuµμ]m\b")
_SPARE_COMMAS = re.compile(r"^,+|(?<=\d),(?= *$)", re.MULTILINE)


def read_wavelengths(location: Location, count: int) -> BandMetadata:
    is_packed = location.suffix in (".gz", *WORKBOOKS)
    text = read_table_text(location, MOST_TEXT_BYTES).text if is_packed else read_text(location)
    return parse_wavelengths(text, count, location)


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
        heading, rows = [], [Row(rows[0].line, [cell]) for cell in rows[0].cells]
    if len(rows) != count:
        problem = f"{name} lists {len(rows)} wavelengths, and the scene has {count} bands."
        if above and len(rows) == count - 1:
            problem += f" Line {above.line}, {' '.join(above.cells)[:40]!r}, was read as a heading."
        raise InputError(problem)
    columns = np.array([[any_number(cell) for cell in row.cells] for row in rows]).T
    centres, widths = _choose_columns(heading, columns, name)
    values = columns[centres]
    _check_centres(values, [Row(row.line, [row.cells[centres]]) for row in rows], name)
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


def _check_centres(values: NDArray, rows: Sequence[Row], name: object) -> None:
    is_bad = ~(np.isfinite(values) & (values > 0))
    if is_bad.any():
        line, (cell,) = rows[int(is_bad.argmax())]
        raise InputError(f"{_cell_in(line, cell, name)} is no wavelength; give a positive number.")
    if values.max() / WIDEST_RATIO >= values.min():
        line, (cell,) = rows[np.abs(np.log(values) - np.median(np.log(values))).argmax()]
        raise InputError(
            f"{_cell_in(line, cell, name)} is far from the other wavelengths; give positive "
            "numbers in one unit, without thousands separators."
        )


def _cell_in(line: int, cell: str, name: object) -> str:
    return f"{cell[:40]!r} on line {line} of {name}"


def _table(text: str, name: object) -> tuple[Row | None, list[Row]]:
    """The last row of words above the numbers, and the rows of numbers."""
    text = _DECORATION.sub("", _COMMENT.sub("", text))
    if not re.search(r"\w", text):
        return None, []
    sheet = Sheet.parse(_SPARE_COMMAS.sub("", text), str(name), _delimiter_of(text))
    heading = None
    rows: list[Row] = []
    for line, cells in split_rows(sheet.text, sheet.delimiter, sheet.name):
        cells = [cell for each in cells if (cell := each.strip(' \t"\xa0'))]
        is_words = line < sheet.top[0].line or not any(map(is_number, cells))
        if is_words and not rows:
            heading = heading if all(map(is_missing, cells)) else Row(line, cells)
        elif is_words or (rows and len(cells) != len(rows[0].cells)):
            shown = sheet.delimiter.join(cells)[:40]
            raise InputError(f"Line {line} of {name}, {shown!r}, is not like those above it.")
        else:
            rows.append(Row(line, cells))
    if sheet.delimiter == "," and heading is None:
        lines = sheet.text.split("\n")
        _check_commas([lines[row.line - 1].strip() for row in rows], name)
    return heading, rows


def _delimiter_of(text: str) -> str:
    """Headings need not fit the numbers, so they count only where a comma may be a decimal mark."""
    last = next(line for line in reversed(text.split("\n")) if re.search(r"\w", line))
    found = find_delimiter(text if "," in last else last, is_csv=False)
    return found if found in last else SPACES


def _check_commas(lines: list[str], name: object) -> None:
    are_pairs = len(lines) > 1 and all(re.fullmatch("[0-9]+,[0-9]+", line) for line in lines)
    if are_pairs and not counts_up(np.array([float(line.partition(",")[0]) for line in lines])):
        raise InputError(
            f"{lines[0]!r} in {name} could be one number or two; "
            "use decimal points, or add a heading per column."
        )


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
        n for n, column in enumerate(columns) if not (np.isnan(column).all() or counts_up(column))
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
        if column != centres[0] and not counts_up(values) and counts_up(np.sort(values)):
            raise InputError(
                f"The rows of {name} are not in the order of their band numbers; sort them."
            )
    return centres[0], widths[0] if widths else None
