"""Saying where the truth and the scene lie, when they do not meet."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dbs.io.truth.samples import TruthMissesError
from dbs.scene.grid import Grid
from dbs.scene.scene import Scene


def extent(bounds: Sequence[float], crs: Any) -> str:
    left, bottom, right, top = bounds
    system = f"in {crs}" if crs else "with no CRS"
    return f"x {left:.8g} to {right:.8g}, y {bottom:.8g} to {top:.8g} {system}"


def extent_of_grid(grid: Grid, shape: tuple[int, int]) -> str:
    rows, columns = shape
    if grid.transform is None:
        return f"{rows} rows and {columns} columns"
    corners = [[0, 0, columns, columns], [0, rows, 0, rows], [1, 1, 1, 1]]
    x, y, _ = np.reshape(tuple(grid.transform), (3, 3)) @ corners
    return extent((x.min(), y.min(), x.max(), y.max()), grid.crs)


def missing(kind: str, own_extent: str | None, scene: Scene) -> TruthMissesError:
    pixel = "pixel" if scene.mask is None else "pixel within the mask"
    where = f" They span {own_extent}, and the scene {extent_of_grid(scene.grid, scene.shape)}."
    return TruthMissesError(
        f"The {kind} miss the scene: no {pixel} has one.{where if own_extent else ''} "
        "Check that they belong to this scene, and their coordinates and CRS."
    )
