"""Tables as text: read as spreadsheets and instruments save them, and written so that none runs."""

import csv
import io
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import pandas as pd

from dbs.errors import InputError
from dbs.io.table_files import DELIMITED, PLAIN, WORKBOOKS, read_table_text, table_suffix
from dbs.io.table_layout import (
    SPACES,
    Row,
    filled_width,
    find_delimiter,
    find_layout,
    is_comment,
    split_rows,
)
from dbs.scene.cells import decimal_of
from dbs.storage.location import Location

#: A table is read whole, and takes a few times its size in memory meanwhile.
MOST_TABLE_BYTES = 2**30

_ROWS_FOR_DECIMAL = 50
_FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBER = re.compile(r" *[-+](\d+([.,]\d*)?|[.,]\d+|inf)([eE][-+]?\d+)? *")


@dataclass(frozen=True)
class Sheet:
    """A file's text and layout. Its rows are parsed as they are asked for."""

    name: str
    text: str
    delimiter: str
    decimal: str
    has_mark: bool  #: whether Excel needs a byte-order mark to read it again
    notes: dict[str, str]  #: from the ``key: value`` lines above it; the keys are in lower case
    headings: list[str]
    #: The first rows, from the headings on. Whether numbers are headings is for the caller to say.
    top: list[Row]
    start: int  #: no line before this holds data

    @classmethod
    def read(cls, location: Location, sheet: str | None = None) -> Self:
        """`sheet` names one of a workbook's."""
        text, has_mark, delimiter = read_table_text(location, MOST_TABLE_BYTES, sheet)
        is_csv = table_suffix(location) in DELIMITED
        return replace(cls.parse(text, str(location), delimiter, is_csv=is_csv), has_mark=has_mark)

    @classmethod
    def parse(
        cls, text: str, name: str, delimiter: str | None = None, *, is_csv: bool = False
    ) -> Self:
        if stated := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE):
            text, delimiter = text[stated.end() - 1 :], stated[1]
        delimiter = delimiter or find_delimiter(text, is_csv=is_csv)
        notes, top, start = find_layout(text, delimiter, name)
        data = [row.cells for row in top if row.line >= start][:_ROWS_FOR_DECIMAL]
        cells = (cell for row in data or [top[0].cells] for cell in row)
        decimal = decimal_of(cells, expects_commas=delimiter == ";")
        return cls(name, text, delimiter, decimal, False, notes, top[0].cells, top, start)

    def rows(self) -> Iterator[Row]:
        """The rows of data, each as wide as the headings."""
        width = len(self.headings)
        for line, cells in split_rows(self.text, self.delimiter, self.name):
            if line < self.start:
                continue
            if len(cells) >= width and not any(map(str.strip, cells[width:])):
                yield Row(line, cells[:width])
            elif not is_comment(cells):
                holds = "a space" if self.delimiter == SPACES else repr(self.delimiter)
                raise InputError(
                    f"Line {line} of {self.name} has {len(cells)} cells, but there are {width} "
                    f"headings. Give every row a cell for each, and put quotes around text that "
                    f"holds {holds}."
                )


def is_table_file(location: Location) -> bool:
    return table_suffix(location) in (*DELIMITED, *PLAIN, *WORKBOOKS)


def read_spreadsheet(location: Location, counts: Container[int] = ()) -> pd.DataFrame:
    """Every cell as the text that it is; ``attrs["decimal"]`` is "." or ",".

    `counts` are the numbers of rows that would fit. Blank lines that spoil the fit are no rows.
    """
    sheet = Sheet.read(location)
    headings = [heading.strip() for heading in sheet.headings]
    rows = [cells for _, cells in sheet.rows()]
    if len(headings) == 1:
        spaced = _with_blank_lines(sheet)
        rows = rows if len(rows) in counts and len(spaced) not in counts else spaced
    # Delimiters at the end of every line make no columns.
    width = max(1, *map(filled_width, [headings, *rows]))
    frame = pd.DataFrame([cells[:width] for cells in rows], columns=headings[:width], dtype=object)
    frame.attrs["decimal"] = sheet.decimal
    return frame


def _with_blank_lines(sheet: Sheet) -> list[list[str]]:
    """In a single column, a blank line is an empty cell, and the rows below keep their places."""
    rows = [sheet.top[0], *sheet.rows()]
    gaps = [b.line - a.line - a.cells[0].count("\n") for a, b in pairwise(rows)]
    # Some programs end every line twice.
    spacing = 2 if len(gaps) > 2 and all(gap % 2 == 0 for gap in gaps) else 1
    filled: list[list[str]] = []
    for gap, row in zip(gaps, rows[1:], strict=True):
        filled += [*[[""]] * (gap // spacing - 1), row.cells]
    # At the end, only quotes tell an empty cell from the end of the file.
    after = sheet.text.split("\n")[rows[-1].line :]
    return filled + [[""]] * after.count('""')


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
