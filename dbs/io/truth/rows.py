"""Truth for a table of spectra: an answer, and perhaps a group, for each row."""

import os
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError, some_of
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.io.text_tables import is_table_file, read_spreadsheet
from dbs.io.truth.answers import Wanted, answers_of
from dbs.io.truth.groups import check_is_file, groups_in, names_of, replicates_in, with_groups
from dbs.io.truth.pairing import Pairing, by_position, pair_rows, row_counts
from dbs.io.truth.samples import (
    PIXELS,
    Drawn,
    Samples,
    as_samples,
    choose_columns,
    first_by_key,
    numbered_rows,
    truth_misses,
)
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile, random_keys
from dbs.storage.location import Location


def draw_from_rows(
    executor: Executor, scene: Scene, truth: Any, wanted: Wanted, most: int, seed: int
) -> Samples:
    """`truth` names columns of the scene's own table, or is a table, a Series or an array."""
    if is_own := _means_own_columns(truth, scene):
        table, wanted = scene.table_columns, wanted._replace(column=truth)
        pairing = Pairing(np.arange(len(table)))
    else:
        table = _as_table(truth)
        if wanted.column is None and not isinstance(truth, pd.DataFrame):
            wanted = wanted._replace(column=list(table.columns))
        pairing = _paired(scene, truth, table, wanted.kind, wanted.column)
    answers, known, names = answers_of(table, wanted, pairing.id_columns)
    groups = _groups_of_rows(scene, wanted.groups, table, pairing)
    if groups is None:
        used = choose_columns(truth, list(table.columns), ()) if is_own else []
        by_row = np.where(known, numbered_rows(answers), -1)[pairing.rows]
        groups = replicates_in(
            scene.table_columns.drop(columns=used),
            np.where(pairing.rows >= 0, by_row, -1),
            len(names) if answers.ndim == 1 else 0,
        )

    graph = Graph()
    tiles = map_tiles(graph, _digest_rows, scene.values, scene.mask, name=wanted.kind)
    parts = executor.compute(graph, graph.call(list, tiles))
    digests, counts = map(np.concatenate, zip(*parts, strict=True))
    if not len(rows := np.flatnonzero(counts & (pairing.rows >= 0) & known[pairing.rows])):
        raise truth_misses(wanted.kind, None, scene)
    drawn = Drawn(rows, answers[pairing.rows[rows]], rows)
    keys = random_keys(_digest(drawn.answers.reshape(len(rows), -1).T, digests[rows]), seed)
    kept = first_by_key(keys, most, drawn.classes)
    samples = as_samples(drawn.take(kept), keys[kept], scene, names, PIXELS)
    rows = samples.places[:, 0]
    samples = samples if is_own else samples._replace(origins=pairing.rows[rows])
    return samples if groups is None else with_groups(samples, groups[rows], scene)


def names_columns(truth: Any, scene: Scene) -> bool:
    """Whether it is a list of columns that a table of spectra has."""
    return scene.is_table and _is_names(truth) and set(truth) <= set(scene.table_columns)


def _is_names(truth: Any) -> bool:
    return isinstance(truth, list | tuple) and all(isinstance(name, str) for name in truth)


def _means_own_columns(truth: Any, scene: Scene) -> bool:
    if _is_names(truth):
        return len(truth) != scene.shape[0] or names_columns(truth, scene)
    return isinstance(truth, str)


def _as_table(truth: Any) -> pd.DataFrame:
    if isinstance(truth, pd.DataFrame):
        table = truth.rename(columns=str)
        table.attrs = truth.attrs
        return table
    cells = np.asarray(truth, object)
    if np.ma.isMaskedArray(truth):
        cells = np.where(np.ma.getmaskarray(truth), np.array(None), cells)
    if cells.ndim == 0 or not cells.size:
        raise InputError(f"Expected a column's name or an entry for each spectrum, not {truth!r}.")
    cells = cells.reshape(len(cells), -1)
    if isinstance(truth, pd.Series):
        return pd.DataFrame(cells, truth.index, [str(truth.name or "value")])
    names = [f"value {at + 1}" for at in range(cells.shape[1])]
    return pd.DataFrame(cells, columns=names if names[1:] else ["value"])


def _paired(scene: Scene, given: Any, table: pd.DataFrame, role: str, column: Any) -> Pairing:
    if not isinstance(given, pd.DataFrame | pd.Series):
        return Pairing(by_position(scene, len(table), role))
    headings = list(table.columns)
    answers = headings if len(headings) == 1 else []
    if column is not None:
        answers = choose_columns(column, headings, headings)
    return pair_rows(scene, table, role, answers)


def _groups_of_rows(
    scene: Scene, groups: Any, truth: pd.DataFrame, pairing: Pairing
) -> NDArray | None:
    """Each spectrum's group. Replicates are the groups of those that the user gave none."""
    if groups is None:
        return pairing.replicates
    if (names := groups_in(scene.table_columns, groups)) is None:
        names, rows = groups_in(truth, groups), pairing.rows
        if names is None:
            check_is_file(groups, list(map(str, dict.fromkeys([*scene.table_columns, *truth]))))
            names, rows = _read_groups(scene, groups)
        names = np.where(rows >= 0, names[rows], "")
    if pairing.replicates is None:
        return names
    return np.where(names == "", f"no group of {scene.original.name}: " + pairing.replicates, names)


def _read_groups(scene: Scene, groups: Any) -> tuple[NDArray, NDArray]:
    """The names, and each spectrum's position among them."""
    if isinstance(groups, str | os.PathLike):
        if not is_table_file(location := Location.of(groups)):
            raise InputError(f"The groups of a table of spectra are a table; {location} is none.")
        groups = read_spreadsheet(location, row_counts(scene))
    table = _as_table(groups)
    pairing = _paired(scene, groups, table, "groups", None)
    if len(others := [name for name in table.columns if name not in pairing.id_columns]) != 1:
        raise InputError(
            "The groups must be one column, besides ids that the spectra have too; "
            f"these have: {some_of(others)}."
        )
    return names_of(table[others[0]]), pairing.rows


def _digest_rows(tile: Tile) -> tuple[NDArray, NDArray]:
    """A number for each spectrum, and whether the mask lets it count."""
    count = tile.values.shape[1]
    counts = np.ones(count, bool) if tile.mask is None else tile.mask[:, 0]
    return _digest(tile.values[:, :, 0], np.zeros(count, np.uint64)), counts


def _digest(columns: NDArray, digests: NDArray) -> NDArray:
    for column in columns:
        # Single precision, so that a table's trip through a text file changes nothing; and with
        # one zero and one NaN, which have several forms.
        with np.errstate(over="ignore"):
            plain = np.where(np.isnan(column), np.nan, column + 0.0).astype(np.float32)
        digests = random_keys(digests ^ plain.view(np.uint32), 0)
    return digests
