"""The labelled pixels of several scenes as one set, in which what they share is one group.

Scenes may abut, overlap, or show one place on several dates. They then share a group through its
name, through a polygon or row of one truth, or through samples of one answer at or near one place.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dbs.errors import InputError
from dbs.guides.labelled import LabelledSpectra
from dbs.io.truth.samples import Samples, components, numbered_rows
from dbs.scene.grid import mapped, reprojected
from dbs.scene.scene import Scene

# Moved this many pixels apart, samples are never neighbours.
_APART = 2**32
# Where every pixel is drawn, the parts of a region touch. In a thinner draw they may be further
# apart, by this many times the mean gap between samples.
_TOUCHING, _GAPS = 1.5, 4.5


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
    pixels = np.vstack(
        [
            _in_pixels_of(scenes[0], scene, each.places, is_one_truth=is_one_truth)
            for scene, each in zip(scenes, samples, strict=True)
        ]
    )
    answers = numbered_rows(np.concatenate([each.answers for each in samples]))
    is_placed = np.isfinite(pixels).all(axis=1)
    sites = np.where(is_placed, numbered_rows(np.column_stack([np.floor(pixels), answers])), np.nan)
    links = [_sharing(_names(samples)), _sharing(sites)]
    if is_one_truth and all(each.origins is not None for each in samples):
        links.append(_sharing(np.concatenate([np.asarray(each.origins) for each in samples])))
    elif all(each.group_names is None for each in samples):
        at = np.flatnonzero(is_placed & ~pd.Series(sites).duplicated())
        near = at[_near(pixels[at], answers[at], groups[at])]
        first, second = np.searchsorted(starts, groups[near], "right")
        links.append(near[:, first != second])  # Within a scene, the groups are known.
    own, linked = groups[np.hstack(links)]
    whole = components(own, linked, starts[-1])
    renumbered = [
        part._replace(groups=whole[start + part.groups], places=part.places + at * _APART)
        for at, (start, part) in enumerate(zip(starts, parts, strict=False))
    ]
    return LabelledSpectra(*map(np.concatenate, zip(*renumbered, strict=True)))


def _sharing(keys: NDArray) -> NDArray:
    """As (2, pair): each sample, and the first with its key. NaN is no key."""
    firsts = pd.Series(np.arange(len(keys))).groupby(keys).transform("first").dropna()
    return np.array([firsts.index, firsts], int)


def _near(pixels: NDArray, answers: NDArray, groups: NDArray) -> NDArray:
    """As (2, pair): samples of one answer that lie about as close as those within a group do."""
    by_group, by_answer = (KDTree(np.c_[pixels, _APART * each]) for each in (groups, answers))
    distances, _ = by_group.query(by_group.data, [2])
    gaps = (distances[distances < _APART] - 1).clip(0)
    reach = _TOUCHING + _GAPS * gaps.sum() / max(1, len(gaps))
    return by_answer.query_pairs(reach, output_type="ndarray").T


def _names(samples: Sequence[Samples]) -> NDArray:
    def of(each: Samples) -> NDArray:
        if each.group_names is None:
            return np.full(len(each.groups), np.nan, object)
        return np.array(each.group_names, object)[each.groups]

    return np.concatenate(list(map(of, samples)))


def _in_pixels_of(first: Scene, scene: Scene, places: NDArray, *, is_one_truth: bool) -> NDArray:
    """Columns and rows of `first`; NaN where it is not known how the two lie."""
    own, common, (rows, columns) = scene.grid, first.grid, places.T + 0.5
    if own.crs and common.crs and own.transform and common.transform:
        with suppress(InputError), np.errstate(invalid="ignore"):
            on_map = reprojected(own.crs, common.crs, *mapped(own.transform, columns, rows))
            return np.column_stack(mapped(~common.transform, *on_map))
    is_aligned = (is_one_truth or scene.step) and not scene.is_table
    return np.column_stack([columns, rows]) * (1 if is_aligned else np.nan)
