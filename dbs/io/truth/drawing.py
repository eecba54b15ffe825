"""Telling which form the truth has, and drawing samples from it."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from dbs.execution.executors import Executor
from dbs.io.text_tables import is_table_file, read_spreadsheet
from dbs.io.truth.features import Features, draw_from_features
from dbs.io.truth.rasters import draw_from_images
from dbs.io.truth.samples import Samples
from dbs.io.truth.vectors import (
    is_vector_file,
    read_coordinates,
    read_geo_interface,
    read_per_spectrum,
    read_vector_file,
)
from dbs.scene.scene import Scene
from dbs.storage.location import Location


def draw_truth(
    executor: Executor, scene: Scene, truth: Any, kind: str, column: Any, most: int, seed: int
) -> Samples:
    """Up to `most` samples within the scene's mask, the same for any tiling."""
    if (features := _read_features(scene, truth, kind, column)) is None:
        return draw_from_images(executor, scene, truth, kind, column, most, seed)
    return draw_from_features(executor, scene, features, kind, most, seed)


def _read_features(scene: Scene, truth: Any, kind: str, column: Any) -> Features | None:
    """None for truth that is an image."""
    if isinstance(truth, str | os.PathLike) and not _means_columns(scene, truth):
        location = Location.of(truth)
        if is_vector_file(location):
            return read_vector_file(location, kind, column)
        if not is_table_file(location):
            return None
        truth = read_spreadsheet(location)
    if scene.is_table:
        return read_per_spectrum(truth, scene, kind, column)
    if isinstance(truth, Mapping) or hasattr(truth, "__geo_interface__"):
        return read_geo_interface(truth, kind, column)
    if isinstance(truth, pd.DataFrame) and not _is_image(truth, scene):
        return read_coordinates(truth, scene, kind, column)
    return None


def _means_columns(scene: Scene, truth: Any) -> bool:
    if not (scene.is_table and isinstance(truth, str)):
        return False
    if truth in scene.table_columns:
        return True
    location = Location.of(truth)
    return not is_table_file(location) and not location.is_file()


def _is_image(frame: pd.DataFrame, scene: Scene) -> bool:
    return frame.shape == scene.shape and all(str(name).isdecimal() for name in frame.columns)
