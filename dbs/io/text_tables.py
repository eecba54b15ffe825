"""CSV and TSV: read as spreadsheets and instruments save them, and written so that none runs."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import pandas as pd

from dbs.errors import InputError, warn
from dbs.storage.location import Location
from dbs.storage.text import decode, read_bytes

#: A table is read whole, and takes a few times its size in memory meanwhile.
MOST_TABLE_BYTES = 2**30

# A comma comes last: beside any other delimiter, it is the decimal mark.
_DELIMITERS = "\t;|,"
_SNIFFED_ROWS = 50
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_POINT_NUMBER = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
_ORANGE_TYPES = {"c", "d", "s", "t", "continuous", "discrete", "string", "time"}
_ORANGE_ROLES = {"", "class", "meta", "ignore", "weight", "c", "m", "i", "w"}

#: The line of the file on which a row starts, and its cells.
Row = tuple[int, list[str]]


_FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBER = re.compile(r" *[-+](\d+[.,]?\d*|[.,]\d+|inf)([eE][-+]?\d+)? *")


@dataclass(frozen=True)
class Sheet:
    """A file's text and dialect. Its rows are parsed as they are asked for."""

    name: str
    text: str
    delimiter: str
    decimal: str
    has_mark: bool  #: whether Excel needs a byte-order mark to read it again
    headings: list[str]
    skipped: int  #: how many rows come before the data

    @classmethod
    def read(cls, location: Location) -> Self:
        name, (text, has_mark) = str(location), _text_of(location)
        stated = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
        text = text[stated.end() - 1 :] if stated else text
        delimiter = stated[1] if stated else _delimiter_of(text, name)
        rows = [cells for _, cells in islice(_rows(text, delimiter, name), _SNIFFED_ROWS)]
        if not rows:
            raise InputError(f"{name} is empty.")
        start = _title_rows(rows)
        skipped = start + 1 + _orange_rows(rows[start + 1 : start + 3])
        decimal = _decimal_of(rows[skipped:], delimiter)
        return cls(name, text, delimiter, decimal, has_mark, rows[start], skipped)

    def rows(self) -> Iterator[Row]:
        """The rows of data, each as wide as the headings."""
        width = len(self.headings)
        for line, cells in islice(_rows(self.text, self.delimiter, self.name), self.skipped, None):
            if len(cells) < width or any(map(str.strip, cells[width:])):
                raise InputError(
                    f"Line {line} of {self.name} has {len(cells)} cells, but there are {width} "
                    f"headings. Give every row a cell for each, and put quotes around text that "
                    f"holds {self.delimiter!r}."
                )
            yield line, cells[:width]


def is_table_file(location: Location) -> bool:
    return location.suffix in (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xls")


def read_spreadsheet(location: Location) -> pd.DataFrame:
    """Every cell as the text that it is; ``attrs["decimal"]`` is "." or ","."""
    sheet = Sheet.read(location)
    headings = [heading.strip() for heading in sheet.headings]
    frame = pd.DataFrame([cells for _, cells in sheet.rows()], columns=headings, dtype=object)
    frame.attrs["decimal"] = sheet.decimal
    return frame


def _text_of(location: Location) -> tuple[str, bool]:
    too_large = "{name} has {size} bytes and a table may have {most}; split it into several files."
    data = read_bytes(location, MOST_TABLE_BYTES, too_large)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{location} is a workbook or an archive; save the sheet as CSV.")
    text = decode(data, guess=False)
    if "\N{REPLACEMENT CHARACTER}" in text and (guessed := decode(data)) != text:
        warn(f"{location} was read as Windows-1252. If its text looks wrong, save it as UTF-8.")
        text = guessed
    return text, not data.startswith(text[:4096].partition("\n")[0].encode())


def _rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    """Those that hold anything."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader, line = csv.reader(lines, delimiter=delimiter, strict=True), 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} of {name} is not CSV: {error}. Check its quotes.") from None


def _delimiter_of(text: str, name: str) -> str:
    """The first that splits most rows alike."""
    for delimiter in _DELIMITERS:
        widths: list[int] = []
        try:
            for _, cells in islice(_rows(text, delimiter, name), _SNIFFED_ROWS):
                widths.append(len(cells))
        except InputError:
            pass
        if 2 * sum(width > 1 for width in widths) > len(widths):
            # One heading above numbers with commas is a single column.
            body = text[:4096].split()[1:_SNIFFED_ROWS]
            is_single = widths[0] == 1 and any(map(_COMMA_NUMBER.fullmatch, body[-2:]))
            return ";" if delimiter == "," and is_single and max(widths) == 2 else delimiter
    return ","


def _title_rows(rows: list[list[str]]) -> int:
    """How many rows above the headings are comments, or hold a lone cell in a wider table."""
    width = Counter(map(len, rows[::-1])).most_common(1)[0][0]
    for place, cells in enumerate(rows):
        is_lone = not any(map(str.strip, cells[1:])) and (width > 2 or len(cells) < width)
        if not (is_lone or (cells[0].startswith("#") and len(cells) != width)):
            return place
    return 0


def _orange_rows(rows: list[list[str]]) -> int:
    """Orange writes each column's type and role under its heading."""
    if len(rows) < 2 or len(rows[0]) < 2:
        return 0
    types, roles = ({cell.strip() for cell in cells} for cells in rows)
    # A discrete column may list its values in place of its type.
    plain = {kind for kind in types if " " not in kind} - {""}
    if not (plain & {"c", "continuous"} and plain <= _ORANGE_TYPES):
        return 0
    return 2 if roles <= _ORANGE_ROLES else 1


def _decimal_of(rows: list[list[str]], delimiter: str) -> str:
    cells = [cell.strip() for row in rows for cell in row]
    commas = [cell for cell in cells if _COMMA_NUMBER.fullmatch(cell)]
    if delimiter != ";" and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", c) for c in commas):
        return "."  # These commas may as well group thousands, so they are not read as numbers.
    return "," if len(commas) > sum(bool(_POINT_NUMBER.fullmatch(c)) for c in cells) else "."


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """A list becomes one cell, with spaces between its items."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, rows[0] if rows else ()))
    writer.writerows(map(_cell, row.values()) for row in rows)
    return text.getvalue()


def as_text(cell: str) -> str:
    """A user's cell, safe to open. A signed number is no formula, and stays as it is."""
    return cell if _NUMBER.fullmatch(cell) else str(_cell(cell))


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " ".join(map(str, value))
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r")
    ):
        return f"'{value}"
    return value
