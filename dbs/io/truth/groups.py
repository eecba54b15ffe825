"""The user's own groups: samples that must stay on one side of a split.

In a raster of groups, 0 is a group and nodata is none. A sample without a group is one of its own.
A polygon always stays whole, so two groups that share one become one.
"""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError, some_of, warn
from dbs.io.truth.answers import factorized, marks_among, texts_of
from dbs.io.truth.samples import GROUPS, Samples, choose_columns, joined
from dbs.scene.scene import Scene
from dbs.storage.location import Location

_LEAST_REPEATED_IDS = 10


def names_of(cells: Any) -> NDArray:
    """Ids as text, empty where there is none. 7 and 7.0 are one."""
    codes, texts = texts_of(cells)
    marks = marks_among(texts)
    names = ["" if text in marks else re.sub(r"^(-?\d+)\.0$", r"\1", text) for text in texts]
    return np.array(names, object)[codes]


def groups_in(table: pd.DataFrame, groups: Any) -> NDArray | None:
    """Each row's group, if `groups` names one of the table's columns."""
    table = table.rename(columns=str)
    if not (isinstance(groups, str) and groups in table.columns):
        return None
    return names_of(table[choose_columns(groups, list(table.columns), ())[0]])


def replicates_in(table: pd.DataFrame, answers: NDArray, classes: int) -> NDArray | None:
    """Each row's id in the finest column whose repeats share an answer, as a sample's scans do.

    `answers` number each row's answer; they are -1 where it has none. Values have no `classes`.
    """
    is_known, best = answers >= 0, None
    # With hardly more ids than classes, a column may be the classes in other words.
    least = max(_LEAST_REPEATED_IDS, 2 * classes)
    for heading, cells in table.items():
        if 3 * len(factorized(cells)[1]) > 2 * len(cells):
            continue
        names = names_of(cells)
        rows = pd.DataFrame({"id": names, "answer": answers})[is_known & (names != "")]
        sizes = rows["id"].value_counts()
        is_repeated = (sizes > 1).sum() >= least
        if is_repeated and len(rows.drop_duplicates()) == len(sizes) > (best[0] if best else 0):
            best = len(sizes), heading, names
    if best is None:
        return None
    warn(
        f"Rows that share {best[1]!r} have one answer, and are held out together as replicates; "
        "to name that column or another, give `groups=`."
    )
    return best[2]


def check_is_file(groups: Any, columns: Sequence[str]) -> None:
    """For groups that name none of these columns."""
    if isinstance(groups, str | os.PathLike) and not (file := Location.of(groups)).exists():
        listed = f"; the columns are: {some_of(columns)}" if columns else ""
        name = file.name if file.is_local and file.name == groups else file
        raise InputError(f"`groups=` names neither a column nor a file: {name}{listed}.")


def with_groups(samples: Samples, names: NDArray, scene: Scene) -> Samples:
    """`names` are by sample. What shared a group before still does, so two names may become one."""
    if not (is_named := names != "").any():
        warn("`groups=` gives none of the labelled samples a group; check that it belongs to them.")
    given = np.where(is_named, pd.factorize(names)[0], -1 - samples.groups)
    order = np.argsort(samples.keys, kind="stable")
    groups = np.empty_like(samples.groups)
    groups[order] = pd.factorize(joined(samples.groups, given)[order])[0]
    # The array's name tells this scene from the others of a collection.
    group_names = [f"no group {at} of {scene.original.name}" for at in range(groups.max() + 1)]
    for name, group in sorted({*zip(names[is_named], groups[is_named], strict=True)}, reverse=True):
        group_names[group] = name
    return samples._replace(groups=groups, grouping=GROUPS, group_names=group_names)
