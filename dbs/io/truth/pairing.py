"""Which row of a table of truth belongs to each row of a table of spectra.

By ids, if both have them: names, numbers under like headings, or the same ten or more numbers that
do not just count the rows. Several columns may make one id, and case matters. Else by pandas'
index, if both were shuffled or sorted, or one has only some of the other's rows. Else by position,
with a warning if ids suggest another order. Spectra without a partner are unlabelled, and those
with one partner are a group.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.truth.groups import names_of
from dbs.scene.cells import is_numeric
from dbs.scene.scene import Scene

_INDEX = "the index"
# What pandas calls a first column that has no heading.
_NO_HEADING = "unnamed: 0"
_ID_WORD = re.compile("(?<=...)(id|no|nr|number)$")
_GLIMPSED, _MANY, _MOST_COMBINED = 20, 10, 5


class Pairing(NamedTuple):
    rows: NDArray  #: per spectrum, its row of the truth, or -1
    id_columns: Sequence[str] = ()  #: the truth's, by which they were joined
    replicates: NDArray | None = None  #: each spectrum's id, if several have the same


class _Source(NamedTuple):
    """A column, or a level of an index."""

    heading: str  #: as compared; empty for none
    columns: tuple[str, ...]  #: empty for an index
    cells: NDArray


class _Ids(NamedTuple):
    """One or more of those, which may tell the rows apart."""

    heading: str
    columns: tuple[str, ...]
    names: NDArray
    is_text: bool

    @property
    def title(self) -> str:
        return " and ".join(map(repr, self.columns)) or _INDEX

    @property
    def distinct(self) -> set[str]:
        return set(self.names) - {""}

    @property
    def is_unique(self) -> bool:
        return len(self.distinct) == (self.names != "").sum()

    @property
    def counts_rows(self) -> bool:
        return not self.is_text and any(
            np.array_equal(self.names, np.arange(start, start + len(self.names)).astype(str))
            for start in (0, 1)
        )


def pair_rows(scene: Scene, truth: pd.DataFrame, role: str, answers: Sequence[str]) -> Pairing:
    """By ids that both have, and otherwise by position. The columns `answers` are no ids."""
    assert scene.table is not None
    own, given = _sources(scene.table.columns, scene.table.index), _sources(truth, truth.index)
    headings = {source.heading for source in own} & {source.heading for source in given}
    ours = _candidates(own, headings)
    theirs = _candidates([each for each in given if not {*each.columns} & {*answers}], headings)
    alike = [(a, b) for a, b in product(ours, theirs) if _may_be_same(a, b)]
    shared = [(a, b) for a, b in alike if _overlap(a, b) and not _only_shift(a, b)]
    # Such as a plot and a leaf's number within it.
    namesakes = [(a, b) for a, b in shared if a.heading == b.heading and not a.counts_rows]
    for some in _combinations(namesakes[:_MOST_COMBINED]):
        together = _together([a for a, _ in some]), _together([b for _, b in some])
        shared += [together] if _overlap(*together) else []
    if usable := [(a, b) for a, b in shared if b.is_unique]:
        return _join(*max(usable, key=lambda pair: _merit(*pair)), role, scene)
    for a, b in shared:
        if not np.array_equal(a.names, b.names) and _repeats_agree(b, truth, answers):
            return _join(a, b, role, scene)
    if (by_number := _by_row_numbers(ours, theirs, role, scene)) is not None:
        return by_number
    rows = by_position(scene, len(truth), role)
    for a, b in product(ours, theirs):
        if _suggests_another_order(a, b._replace(names=b.names[rows])):
            warn(
                f"The {role} and the spectra differ in {b.title}, so they were paired by position; "
                "to join them by it, give each sample the same id in both, under one heading and "
                f"once in the {role}."
            )
            break
    return Pairing(rows)


def _sources(table: pd.DataFrame, index: pd.Index | None) -> list[_Source]:
    sources = [_Source(_plain(name), (str(name),), c.to_numpy()) for name, c in table.items()]
    if index is not None:
        levels = map(index.get_level_values, range(index.nlevels))
        sources += [_Source(_plain(level.name or ""), (), level.to_numpy()) for level in levels]
    return sources


def _plain(heading: object) -> str:
    text = str(heading).strip().lower()
    return "" if text == _NO_HEADING else re.sub(r"[\W_]", "", text)


def _candidates(sources: list[_Source], shared_headings: set[str]) -> list[_Ids]:
    candidates = []
    for heading, columns, cells in sources:
        if heading and heading not in shared_headings and _is_measured(heading, cells):
            continue
        distinct = set(names := names_of(cells)) - {""}
        is_whole = all(name.isdecimal() for name in distinct)
        # One program writes 007 where another writes 7.
        if is_whole and len({name.lstrip("0") for name in distinct}) == len(distinct):
            names = np.array([name and (name.lstrip("0") or "0") for name in names], object)
        if distinct:
            candidates.append(_Ids(heading, columns, names, _has_text(distinct)))
    return candidates


def _is_measured(heading: str, cells: NDArray) -> bool:
    """Most columns are, and a few of their cells show it."""
    glimpse = [name for name in names_of(cells[:: max(1, len(cells) // _GLIMPSED)]) if name]
    is_whole = all(name.isdecimal() for name in glimpse)
    return not _has_text(glimpse) and (heading.isdecimal() or not is_whole)


def _has_text(names: Collection[str]) -> bool:
    return not (is_numeric(names) or is_numeric(names, ","))


def _may_be_same(ours: _Ids, theirs: _Ids) -> bool:
    """Names are known by themselves. Numbers may agree by chance, as two counts of rows do."""
    if _are_namesakes(ours, theirs) or (ours.is_text and theirs.is_text):
        return True
    numbers = ours.distinct
    is_count = numbers <= set(map(str, range(len(numbers) + 1)))
    return (
        numbers == theirs.distinct and len(numbers) >= _MANY and theirs.is_unique and not is_count
    )


def _are_namesakes(ours: _Ids, theirs: _Ids) -> bool:
    """As "Sample" and "Sample_ID" are."""
    first, second = (_ID_WORD.sub("", ids.heading) for ids in (ours, theirs))
    return bool(first) and first == second


def _only_shift(ours: _Ids, theirs: _Ids) -> bool:
    """As each table's own counts, dates or times do, if one starts later than the other."""
    if len(ours.names) != len(theirs.names) or any(re.search(r"[^\W\d]", n) for n in ours.names):
        return False
    row_of = {name: row for row, name in enumerate(theirs.names) if name}
    shifts = {row_of[name] - row for row, name in enumerate(ours.names) if name in row_of}
    return len(shifts) == 1 and shifts != {0}


def _overlap(ours: _Ids, theirs: _Ids) -> bool:
    first, second = ours.distinct, theirs.distinct
    if not ours.is_text and not all(name.isdecimal() for name in first):
        return len(first) > 1 and first == second  # More likely measurements than ids.
    return len(shared := first & second) > 1 and 2 * len(shared) >= min(len(first), len(second))


def _combinations(pairs: list[tuple[_Ids, _Ids]]) -> Iterator[tuple[tuple[_Ids, _Ids], ...]]:
    """The most first. Not every column that two tables share need agree, such as an operator's."""
    for count in range(len(pairs), 1, -1):
        yield from combinations(pairs, count)


def _together(parts: list[_Ids]) -> _Ids:
    rows = zip(*(part.names for part in parts), strict=True)
    names = np.array([" ".join(row) if all(row) else "" for row in rows], object)
    return _Ids("", tuple(name for part in parts for name in part.columns), names, is_text=True)


def _repeats_agree(ids: _Ids, truth: pd.DataFrame, answers: Sequence[str]) -> bool:
    """Whether all rows of an id have the same answers, so that any of them serves."""
    kept = truth.loc[:, truth.columns.isin(answers)] if answers else truth
    rows = zip(ids.names, *(names_of(cells) for _, cells in kept.items()), strict=True)
    return len({row for row in rows if row[0]}) == len(ids.distinct)


def _merit(ours: _Ids, theirs: _Ids) -> tuple[int, int, bool]:
    counts, shared = ours.counts_rows + theirs.counts_rows, len(ours.distinct & theirs.distinct)
    return -counts, shared, ours.heading == theirs.heading


def _join(ours: _Ids, theirs: _Ids, role: str, scene: Scene) -> Pairing:
    if np.array_equal(ours.names, theirs.names):  # Then a row needs no id of its own.
        return Pairing(np.arange(len(ours.names)), theirs.columns)
    row_of = {name: row for row, name in enumerate(theirs.names) if name}
    rows = np.array([row_of.get(name, -1) for name in ours.names])
    # A window leaves rows of the truth over, as it should.
    spare = 0 if scene.cut_from else len(theirs.distinct - ours.distinct)
    if (lone := int((rows < 0).sum())) or spare:
        warn(
            f"The {role} were joined to the spectra by {theirs.title}. {lone} of the {len(rows)} "
            f"spectra have no row there, and {spare} of the {len(theirs.names)} rows no spectrum."
        )
    return Pairing(rows, theirs.columns, None if ours.is_unique else ours.names)


def _by_row_numbers(
    ours: list[_Ids], theirs: list[_Ids], role: str, scene: Scene
) -> Pairing | None:
    """By an index of unnamed numbers, which may be the rows' ids or may only count them."""
    numbers = [[ids for ids in side if not (ids.heading or ids.is_text)] for side in (ours, theirs)]
    # A file's column of numbers comes before the index that reading gave it.
    a, b = (side[0] if side else None for side in numbers)
    if b is None or not b.is_unique or (b.counts_rows and (a is None or a.counts_rows)):
        return None
    if len(b.names) not in row_counts(scene):
        if a is not None and (a.distinct <= b.distinct or b.distinct <= a.distinct):
            return _join(a, b, role, scene)
        return None
    # A file's rows are numbered from 0 by whoever reads it; an array's are not numbered.
    counted = set(map(str, range(len(b.names)))) if scene.files else None
    if b.distinct != (counted if a is None else a.distinct):
        return None
    if a is None or a.counts_rows or b.counts_rows:  # Such an index may have been made anew.
        warn(
            f"The index of the {role} is in another order than that of the spectra, and they "
            "were paired by position; to join them, give both a column of ids."
        )
        return None
    return _join(a, b, role, scene)


def row_counts(scene: Scene) -> tuple[int, int]:
    """Truth may have a row for each spectrum of the file, or of just a window of it."""
    return scene.extent.shape[0], scene.shape[0]


def by_position(scene: Scene, count: int, role: str) -> NDArray:
    whole, _, window = scene.extent
    if count not in row_counts(scene):
        raise InputError(
            f"The {role} have {count} rows and the table {whole[0]} spectra; give one row for "
            "each, in the same order, or give both a column of ids under the same heading."
        )
    return np.array(window.rows) if count == whole[0] else np.arange(count)


def _suggests_another_order(ours: _Ids, theirs: _Ids) -> bool:
    """For rows that were paired by position, beside columns that could not join them."""
    if np.array_equal(ours.names, theirs.names):
        return False
    a, b = (ids._replace(names=np.array([n.lower() for n in ids.names])) for ids in (ours, theirs))
    differ = not np.array_equal(a.names, b.names)
    if _are_namesakes(ours, theirs):
        return theirs.is_unique or (differ and _overlap(a, b))
    if ours.is_text and theirs.is_text:
        return differ and theirs.is_unique and (ours.is_unique or _overlap(a, b))
    are_columns = bool(ours.columns and theirs.columns)
    return are_columns and theirs.is_unique and not theirs.counts_rows and _overlap(a, b)
