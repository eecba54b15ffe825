"""Telling which form the truth has, and drawing samples from it."""

from typing import Any

from dbs.execution import Executor
from dbs.io.truth.rasters import draw_from_images
from dbs.io.truth.samples import Samples
from dbs.scene.scene import Scene


def draw_truth(
    executor: Executor, scene: Scene, truth: Any, kind: str, column: Any, most: int, seed: int
) -> Samples:
    """Up to `most` samples within the scene's mask, the same for any tiling."""
    return draw_from_images(executor, scene, truth, kind, column, most, seed)
