"""How a text table is laid out: its delimiter, the notes above it, its headings and its data.

The delimiter is a comma, semicolon, tab, bar or runs of spaces, or what Excel's ``sep=`` line
states. Titles, comments and ``key: value`` lines above the headings are notes.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from dbs.errors import InputError
from dbs.scene.cells import decimal_of, is_missing, is_number

#: As a delimiter, any run of white space.
SPACES = " "

# A comma comes last: beside any other delimiter, it is the decimal mark.
_DELIMITERS = "\t;|,"
# The layout is found from the first rows. Of a wide table, a few are enough.
_SAMPLED_ROWS, _FEWEST_ROWS, _SAMPLED_CELLS, _MOST_NOTES = 400, 40, 50_000, 5000
_LAST_ROWS = 9

_NOTE = re.compile(r"[#;/* ]{0,8}([^\W\d][^\t;|,:=]{0,60})[:=](.*)", re.DOTALL)
_COMMENT_MARKS = ("#", ">>>")
# "Wavelength (nm)" and "Reflectance %" are one cell each.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: (?:\([^()]{1,30}\)|\[[^][]{1,30}\]|%|[nuµμ]m\b))?)')
_ORANGE_TYPES = {"c", "d", "s", "t", "continuous", "discrete", "string", "time"}
_ORANGE_ROLES = {"", "class", "meta", "ignore", "weight", "c", "m", "i", "w"}


class Row(NamedTuple):
    line: int  #: the line of the file on which it starts
    cells: list[str]


class Layout(NamedTuple):
    notes: dict[str, str]
    top: list[Row]  #: the first rows, from the headings on
    start: int  #: no line before this holds data


def split_rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    """Those that hold anything."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    if delimiter == SPACES:
        for line, words in enumerate(lines, 1):
            cells = [quoted or plain for quoted, plain in _SPACED_CELL.findall(words)]
            if any(map(str.strip, cells)):
                yield Row(line, cells)
        return
    reader, line = csv.reader(lines, delimiter=delimiter, strict=True), 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} of {name} is not CSV: {error}. Check its quotes.") from None


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(_COMMENT_MARKS) and not any(map(is_number, cells))


def find_delimiter(text: str, *, is_csv: bool) -> str:
    """Of those that split most rows, the one that splits all alike, or leaves the most numbers."""
    samples: dict[str, list[list[str]]] = {}
    for delimiter in (*_DELIMITERS, SPACES):
        sample: list[Row] = []
        with suppress(InputError):  # Quotes fit only the right delimiter.
            sample.extend(_sample(text, delimiter, ""))
        rows = _without_notes(sample)
        ends_in_numbers = bool(rows) and sum(map(is_number, rows[-1][:_LAST_ROWS])) > 1
        if ends_in_numbers or 2 * sum(len(cells) > 1 for cells in rows) > len(rows):
            samples[delimiter] = rows
    if SPACES in samples and not _are_spaced(samples[SPACES], is_csv=is_csv):
        del samples[SPACES]
    if not samples.keys() - {","} and _is_column_with_commas(text):
        return ";"

    def merit(delimiter: str) -> tuple[bool, int]:
        rows = samples[delimiter]
        digits = sum(len(c.strip()) for cells in rows[-_LAST_ROWS:] for c in cells if is_number(c))
        return len(set(map(len, rows))) == 1, digits

    best = max((each for each in samples if each != SPACES), key=merit, default=None)
    # Spaces also pad cells and stand in text, so they must find numbers that the others do not.
    if SPACES in samples and not (best and (is_csv or merit(SPACES)[1] <= 2 * merit(best)[1])):
        return SPACES
    return best or ","


def _sample(text: str, delimiter: str, name: str) -> Iterator[Row]:
    rows = cells = 0
    for count, row in enumerate(split_rows(text, delimiter, name)):
        yield row
        rows, cells = rows + (not _is_note(row.cells)), cells + len(row.cells)
        is_enough = rows >= _SAMPLED_ROWS or (count >= _FEWEST_ROWS and cells > _SAMPLED_CELLS)
        if is_enough or count > _MOST_NOTES:
            return


def _is_note(cells: list[str]) -> bool:
    """Whether it starts like a comment, or like ``key: value``. So may a row of data."""
    return cells[0].startswith(_COMMENT_MARKS) or bool(_NOTE.match(cells[0]))


def _without_notes(rows: list[Row]) -> list[list[str]]:
    """Those as wide as the last rows may be data, such as "Plot: 3", and stay."""
    width = _usual_width([cells for _, cells in rows[-3:]])
    return [cells for _, cells in rows if len(cells) == width or not _is_note(cells)]


def _last(rows: list[list[str]]) -> list[list[str]]:
    """A few that are surely below the headings."""
    return rows[len(rows) // 2 :][-_LAST_ROWS:]


def _usual_width(rows: list[list[str]]) -> int:
    """Of several that are as common, the last."""
    return max(widths := Counter(map(len, rows[::-1])), key=widths.__getitem__, default=0)


def _are_spaced(rows: list[list[str]], *, is_csv: bool) -> bool:
    """Not if the spaces may be those of one column of names, such as "plot 3"."""
    numbers = sorted(sum(map(is_number, cells)) for cells in _last(rows))
    is_even = len(set(map(len, rows))) == 1
    if is_csv and not is_even and len(rows[0]) == 1:
        return False
    return numbers[len(numbers) // 2] >= (1 if is_even and not is_csv else 2)


def _is_column_with_commas(text: str) -> bool:
    """Whether its commas are the decimal marks of one column, as not every line has one."""
    lines = [line.strip() for line in text[:8192].split("\n")[:_SAMPLED_ROWS] if line.strip()]
    start = next((at for at, line in enumerate(lines) if is_number(line)), len(lines))
    numbers = lines[start : -1 if len(text) > 8192 else None]
    if not all(is_number(line) or is_missing(line) for line in numbers):
        return False
    commas = sum("," in line for line in numbers)
    is_decimal = decimal_of(numbers, expects_commas=2 * commas > len(numbers)) == ","
    return is_decimal and not all("," in line for line in lines[max(start - 1, 0) :])


def find_layout(text: str, delimiter: str, name: str) -> Layout:
    rows = list(_sample(text, delimiter, name))
    if not rows:
        raise InputError(f"{name} is empty.")
    plain = _without_notes(rows)
    width = _usual_width(plain)
    last = _last([cells for cells in plain if len(cells) == width])
    numeric = [at for at, column in enumerate(zip(*last, strict=True)) if _holds_numbers(column)]
    # The block of numbers starts here; a table of names has none.
    block = next((at for at, row in enumerate(rows) if _has_numbers(row.cells, numeric)), 0)
    if delimiter == SPACES:
        block += rows[block].cells[0] == "#" and block + 1 < len(rows)  # NumPy's headings.
        lines = text.split("\n", rows[block].line)
        rows[:block] = [_respaced(row, lines[row.line - 1], width) for row in rows[:block]]
        first = _heading_above(rows, block, width)
    else:
        first = _after_pairs(rows, _after_titles(rows, block, width), block, numeric)
    top = rows[first:]
    top[0] = Row(top[0].line, _as_wide_as(top[0].cells, last))
    below = _orange_rows([cells for _, cells in top[1:3]]) or _unit_rows(top, numeric)
    return Layout(_notes(rows[: max(first, block)], delimiter), top, top[below].line + 1)


def _holds_numbers(column: Iterable[str]) -> bool:
    filled = [cell for cell in column if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) >= max(len(filled), 1)


def _has_numbers(cells: list[str], numeric: list[int]) -> bool:
    count = sum(is_number(cells[at]) for at in numeric if at < len(cells))
    return (2 * count > len(numeric) and not _NOTE.match(cells[0])) or count == len(numeric) > 0


def _has_words(cells: list[str], numeric: list[int], least: int = 2) -> bool:
    """Whether it is surely no data. One column of numbers may start with a remark, like <LOD."""
    if len(numeric) < least or len(cells) <= numeric[-1]:
        return False
    return not any(is_number(cells[at]) or is_missing(cells[at]) for at in numeric)


def filled_width(cells: list[str]) -> int:
    """How many there are, up to the last that holds anything."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)


def _after_titles(rows: list[Row], block: int, width: int) -> int:
    """The first row that is no comment, no note, and no lone cell in a wider table."""
    used = filled_width(rows[block].cells)
    for place, (line, cells) in enumerate(rows):
        # Over two columns, it may be the only heading; but not if others follow a blank line.
        is_apart = width == 2 and place + 1 < block and rows[place + 1].line > line + 1
        is_lone = filled_width(cells) == 1 and (width > 2 or len(cells) < width or is_apart)
        is_pair = place < block and len(cells) == 2 < used - 1
        is_note = _is_note(cells) and len(cells) != width and (place < block or is_comment(cells))
        if not (is_lone or is_pair or is_note):
            return place
    return 0


def _after_pairs(rows: list[Row], first: int, block: int, numeric: list[int]) -> int:
    """Past rows of ``key,value``, if the headings are longer or a blank line sets them apart."""
    for place in range(first + 1, block):
        above, row = rows[place - 1], rows[place]
        if filled_width(above.cells) > 2:
            break
        is_apart = (
            filled_width(row.cells) > 2 or row.line > above.line + 1 or is_comment(above.cells)
        )
        if is_apart and _has_words(row.cells, numeric):
            return place
    return first


def _respaced(row: Row, line: str, width: int) -> Row:
    """A heading may hold single spaces where several divide the headings."""
    if _NOTE.match(line):
        return Row(row.line, [line.strip()])
    wide = re.split(r"\s\s+|\t", line.strip("# \t"))
    fitting = (row.cells[1:] if row.cells[0] == "#" else row.cells, wide)
    return Row(row.line, next((cells for cells in fitting if len(cells) == width), row.cells))


def _heading_above(rows: list[Row], block: int, width: int) -> int:
    """Spaces split any title into cells, so only the rows that join the block count."""
    while block and len(rows[block - 1].cells) == width:
        block -= 1
    # R gives its row names no heading.
    is_short = block and len(rows[block - 1].cells) == width - 1 > 1
    return block - 1 if is_short and not is_number(rows[block].cells[0]) else block


def _as_wide_as(headings: list[str], rows: list[list[str]]) -> list[str]:
    """Without spare delimiters at the end, and with a blank over R's row names."""
    width = len(rows[0])
    if len(headings) == width - 1 > 1 and all(cells[-1].strip() for cells in rows):
        names = [cells[0] for cells in rows]
        is_named = not any(map(is_number, names)) and all(is_number(cells[1]) for cells in rows)
        if is_named and len(set(names)) == len(names):
            return ["", *headings]
    return headings[: max(width, filled_width(headings))]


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


def _unit_rows(top: list[Row], numeric: list[int]) -> int:
    """How many rows under the headings have words over the numbers, and name no sample."""
    others = sorted(set(range(len(top[0].cells))) - set(numeric))
    for count, (_, cells) in enumerate(top[1:]):
        is_named = any(not is_missing(cells[at]) for at in others if at < len(cells))
        # Beside a first column of ids, one word is enough.
        if is_named or not _has_words(cells, numeric, least=1 if 0 in others else 2):
            return count
    return 0


def _notes(rows: list[Row], delimiter: str) -> dict[str, str]:
    notes = {}
    for _, cells in rows:
        line = delimiter.join(cells[: filled_width(cells)])
        key, value = (
            note.groups() if (note := _NOTE.match(line)) else line.partition(delimiter)[::2]
        )
        notes[key.strip().lower()] = value.strip(f"{delimiter} \t")
    return notes
