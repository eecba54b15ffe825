"""Telling which form the truth has, and drawing samples from it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dbs.errors import InputError
from dbs.execution.executors import Executor
from dbs.io.text_tables import is_table_file, read_spreadsheet
from dbs.io.truth.answers import Wanted
from dbs.io.truth.blocks import BlockSample
from dbs.io.truth.envi_regions import is_regions_file, read_regions
from dbs.io.truth.features import Features, draw_from_features
from dbs.io.truth.groups import check_is_file, with_groups
from dbs.io.truth.pairing import row_counts
from dbs.io.truth.rasters import draw_from_images, groups_at
from dbs.io.truth.rows import draw_from_rows
from dbs.io.truth.samples import MOST_CLASSES, Samples
from dbs.io.truth.vectors import (
    is_vector_file,
    read_coordinates,
    read_geo_interface,
    read_vector_file,
)
from dbs.scene.scene import Scene
from dbs.storage.location import Location


def draw_truth(
    executor: Executor,
    scene: Scene,
    truth: Any,
    kind: str,
    column: Any,
    most: int,
    seed: int,
    *,
    groups: Any = None,
    blocks: BlockSample | None = None,
    most_classes: float = MOST_CLASSES,
) -> Samples:
    """Samples within the scene's mask, by `first_by_key`; the same for any tiling.

    `groups` are the user's own. `blocks` is ``BlockSample(block_spans(scene), drawn)``, where
    `drawn` are the windows of `draw_blocks`. The samples then lie in about as many blocks, the
    drawn ones first. A table of spectra is in memory, and takes no notice of them.
    """
    wanted = Wanted(kind, column, groups, most_classes)
    if isinstance(content := _read(scene, truth, wanted), Features):
        samples = draw_from_features(executor, scene, content, kind, most, seed, blocks)
        if groups is None or content.groups is not None:
            return samples
        _check_is_image(groups, content.columns)
    elif scene.is_table and content is not None:
        return draw_from_rows(executor, scene, content, wanted, most, seed)
    else:
        truth = truth if content is None else content
        _check_is_image(groups, [])
        samples = draw_from_images(executor, scene, truth, wanted, most, seed, blocks)
        if groups is None:
            return samples
        # The user's groups take the place of the regions.
        samples = samples.ungrouped()
    return with_groups(samples, groups_at(executor, scene, groups, samples.places), scene)


def _read(scene: Scene, truth: Any, wanted: Wanted) -> Any:
    """`Features`, or what a table or an image can be made of; None for an image's file."""
    if isinstance(truth, str | os.PathLike) and not _means_columns(scene, truth):
        location = Location.of(truth)
        if is_vector_file(location):
            return read_vector_file(location, wanted)
        if is_regions_file(location) and not scene.is_table:
            return read_regions(location, scene, wanted)
        if not is_table_file(location):
            return None
        truth = read_spreadsheet(location, row_counts(scene))
    if scene.is_table:
        return truth
    if isinstance(truth, Mapping) or hasattr(truth, "__geo_interface__"):
        return read_geo_interface(truth, wanted)
    if isinstance(truth, pd.DataFrame) and not _is_image(truth, scene):
        return read_coordinates(truth, scene, wanted)
    return truth


def _means_columns(scene: Scene, truth: Any) -> bool:
    if not (scene.is_table and isinstance(truth, str)):
        return False
    if truth in scene.table_columns:
        return True
    location = Location.of(truth)
    return not is_table_file(location) and not location.is_file()


def _is_image(frame: pd.DataFrame, scene: Scene) -> bool:
    return frame.shape == scene.shape and all(str(name).isdecimal() for name in frame.columns)


def _check_is_image(groups: Any, columns: Sequence[str]) -> None:
    check_is_file(groups, columns)
    if isinstance(groups, str | os.PathLike):
        is_image = not (is_table_file(file := Location.of(groups)) or is_vector_file(file))
    else:
        is_image = groups is None or np.ndim(groups) > 1
    if not is_image:
        raise InputError(
            "On an image, `groups=` is an image too, or a column of the points or polygons that "
            "hold the truth."
        )
