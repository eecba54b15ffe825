"""The text of a table's file, which may be gzipped or a workbook."""

import csv
import gzip
import io
import posixpath
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

from dbs.errors import InputError, check_choice, ignoring, require, warn
from dbs.io.formats.archive import allowed_bytes
from dbs.io.formats.base import opening_errors
from dbs.storage.location import Location
from dbs.storage.text import decode, read_bytes

#: Empty cells cost a workbook nothing, so its size does not bound them.
MOST_WORKBOOK_CELLS = 2**25

DELIMITED = (".csv", ".tsv", ".tab")
WORKBOOKS = (".xlsx", ".xlsm", ".xls")
#: Other formats are given these endings too.
PLAIN = (".txt", ".sed", ".sig")

_EXCELS_ROWS = 2**20


class TableText(NamedTuple):
    text: str
    has_mark: bool = False  #: whether Excel needs a byte-order mark to read it again
    delimiter: str | None = None  #: if it need not be found


def table_suffix(location: Location) -> str:
    """Its ending, or the one before ``.gz``."""
    return posixpath.splitext(location.name.lower().removesuffix(".gz"))[1]


def read_table_text(location: Location, most: int, sheet: str | None = None) -> TableText:
    """Of at most `most` bytes, packed or unpacked. `sheet` names one of a workbook's."""
    too_large = "{name} has {size} bytes and a table may have {most}; split it into several files."
    data = read_bytes(location, most, too_large)
    most = min(most, allowed_bytes(location))
    if data.startswith(b"\x1f\x8b"):
        data = _gunzipped(data, most, location)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{location} is an old or a locked workbook; save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        with opening_errors(location), ignoring(UserWarning, ".*(not supported|no default style)"):
            text = _workbook_as_csv(data, most, location, sheet)
        return TableText(text, not text.isascii(), ",")
    text = decode(data, guess=False)
    if "\N{REPLACEMENT CHARACTER}" in text and (guessed := decode(data)) != text:
        warn(f"{location} was read as Windows-1252. If its text looks wrong, save it as UTF-8.")
        text = guessed
    return TableText(text, not data.startswith(text[:4096].partition("\n")[0].encode()))


def _check_unpacked(size: int, most: int, location: Location) -> None:
    if size > most:
        raise InputError(
            f"{location} unpacks to more than {most:,} bytes, the limit for a table of its size. "
            "If you trust it, save it as plain CSV."
        )


def _gunzipped(data: bytes, most: int, location: Location) -> bytes:
    try:
        with gzip.open(io.BytesIO(data)) as file:
            data = file.read(most + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{location} is damaged ({error}); copy or download it again.") from None
    _check_unpacked(len(data), most, location)
    return data


def _workbook_as_csv(data: bytes, most: int, location: Location, name: str | None) -> str:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(f"{location} is an archive, and no .xlsx workbook; unpack it.")
        # zipfile gives no more of a member than its stated size.
        _check_unpacked(sum(entry.file_size for entry in archive.infolist()), most, location)
    openpyxl = require("openpyxl", "excel", f"The workbook {location}")
    options = {"read_only": True, "data_only": True, "keep_links": False}
    with closing(openpyxl.load_workbook(io.BytesIO(data), **options)) as workbook:
        rows = list(_rows_of(_choose_sheet(workbook, name, location), location))
    # A workbook leaves out the empty cells that end a row.
    width = max(map(len, rows), default=0)
    _check_cells(width * sum(map(bool, rows)), location)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for cells in rows:
        writer.writerow(cells and cells + [""] * (width - len(cells)))
        _check_unpacked(text.tell(), most, location)  # One long text may stand in every cell.
    return text.getvalue()


def _choose_sheet(workbook: Any, name: str | None, location: Location) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if name is not None:
        check_choice("sheet", name, sheets)
        return sheets[name]
    shown = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in shown if any(_rows_of(sheet, location))]
    if not filled:
        raise InputError(f"{location} is empty.")
    if len(filled) > 1:
        warn(
            f"Of the {len(filled)} sheets of {location}, the first, {filled[0].title!r}, was read. "
            "For another, move it to the front or, for a table of spectra, give `variable=`."
        )
    return filled[0]


def _rows_of(sheet: Any, location: Location) -> Iterator[list[str]]:
    """Each up to its last filled cell."""
    sheet.reset_dimensions()  # Many programs state them wrongly.
    count = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _EXCELS_ROWS:
            raise InputError(f"{location} is damaged: it has more rows than a sheet can hold.")
        _check_cells(count := count + len(row), location)
        cells = ["" if value is None else str(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _check_cells(count: int, location: Location) -> None:
    if count > MOST_WORKBOOK_CELLS:
        raise InputError(
            f"A sheet of {location} spans more than the limit of {MOST_WORKBOOK_CELLS:,} cells; "
            "save it as CSV."
        )
