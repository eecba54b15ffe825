"""The labelled pixels of several scenes as one set, in which what they share is one group.

Scenes may overlap, or show one place on several dates. They then share a group through its name,
through a polygon or row of one truth, or through samples of one answer at one place.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.guides.labelled import LabelledSpectra
from dbs.io.truth.samples import Samples, components, numbered_rows
from dbs.scene.grid import mapped, reprojected
from dbs.scene.scene import Scene

# Moved this many rows apart, the pixels of two scenes are never neighbours.
_APART = np.array([2**32, 0])


def pool(
    parts: Sequence[LabelledSpectra],
    samples: Sequence[Samples],
    scenes: Sequence[Scene],
    *,
    is_one_truth: bool,
) -> LabelledSpectra:
    """Each of `parts` holds those of its `samples` that count."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(each.groups.max() + 1 for each in samples)])
    groups = np.concatenate([at + each.groups for at, each in zip(starts, samples, strict=False)])
    keys = [_names(samples), _places_and_answers(samples, scenes, is_one_truth=is_one_truth)]
    if is_one_truth and all(each.origins is not None for each in samples):
        keys.append(np.concatenate([np.asarray(each.origins) for each in samples]))
    # Each sample's group is linked to that of the first with its key. NaN is no key.
    firsts = [pd.Series(groups).groupby(key).transform("first").fillna(-1) for key in keys]
    own, linked = np.tile(groups, len(keys)), np.concatenate(firsts).astype(int)
    whole = components(own[linked >= 0], linked[linked >= 0], starts[-1])
    renumbered = [
        part._replace(groups=whole[start + part.groups], places=part.places + at * _APART)
        for at, (start, part) in enumerate(zip(starts, parts, strict=False))
    ]
    return LabelledSpectra(*map(np.concatenate, zip(*renumbered, strict=True)))


def _names(samples: Sequence[Samples]) -> NDArray:
    def of(each: Samples) -> NDArray:
        if each.group_names is None:
            return np.full(len(each.groups), np.nan, object)
        return np.array(each.group_names, object)[each.groups]

    return np.concatenate(list(map(of, samples)))


def _places_and_answers(
    samples: Sequence[Samples], scenes: Sequence[Scene], *, is_one_truth: bool
) -> NDArray:
    pixels = np.vstack(
        [
            _in_pixels_of(scenes[0], scene, each.places, is_one_truth=is_one_truth)
            for scene, each in zip(scenes, samples, strict=True)
        ]
    )
    answers = np.concatenate([each.answers for each in samples])
    keys = numbered_rows(np.column_stack([np.floor(pixels), answers]))
    return np.where(np.isfinite(pixels).all(axis=1), keys, np.nan)


def _in_pixels_of(first: Scene, scene: Scene, places: NDArray, *, is_one_truth: bool) -> NDArray:
    """Columns and rows of `first`; NaN where it is not known how the two lie."""
    own, common, (rows, columns) = scene.grid, first.grid, places.T + 0.5
    if own.crs and common.crs and own.transform and common.transform:
        with suppress(InputError), np.errstate(invalid="ignore"):
            on_map = reprojected(own.crs, common.crs, *mapped(own.transform, columns, rows))
            return np.column_stack(mapped(~common.transform, *on_map))
    is_aligned = (is_one_truth or scene.step) and not scene.is_table
    return np.column_stack([columns, rows]) * (1 if is_aligned else np.nan)
