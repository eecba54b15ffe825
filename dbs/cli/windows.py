"""Truth that covers the whole scene, when ``--window`` or ``--bbox`` cuts a part from it."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import dask.array as da
import xarray as xr

from dbs.cli.options import scene_of
from dbs.errors import InputError
from dbs.io.aligned import open_layer, open_measurements
from dbs.io.truth.rasters import _describe as describe_image
from dbs.scene.scene import Scene
from dbs.scene.tiles import find_extent


def whole_scene(arguments: Namespace) -> tuple[Scene, range, range]:
    """The scene before it is cut, and the rows and columns that the flags take from it."""
    whole = scene_of(Namespace(**vars(arguments) | {"window": None, "bbox": None}))
    return whole, *find_extent(whole.shape, whole.grid, arguments.window, arguments.bbox)


def cut_guides(arguments: Namespace, part: Scene) -> dict[str, Any]:
    """``labels`` and ``values``, if they are images that fit the whole scene and not its part."""
    guides: dict[str, Any] = {}
    if part.is_table or not (arguments.window or arguments.bbox):
        return guides
    if (labels := _cut(open_layer, arguments.labels, part, arguments)) is not None:
        guides["labels"] = labels
    if (values := _cut(open_measurements, arguments.values, part, arguments)) is not None:
        names = describe_image(arguments.values).band_names or [""] * len(values)
        planes = zip(values, names, strict=True)
        guides["values"] = [
            xr.DataArray(plane, dims=("y", "x")).rename(name or None) for plane, name in planes
        ]
    return guides


def _cut(
    opener: Callable[..., da.Array], path: str | None, part: Scene, arguments: Namespace
) -> da.Array | None:
    def laid_on(scene: Scene) -> da.Array | None:
        try:
            return opener(path, "image", scene.place, scene.shape, scene.tile_spans)
        except InputError:
            return None  # It may be polygons or points; if not, selecting says what is wrong.

    if path is None or laid_on(part) is not None:
        return None
    whole, rows, columns = whole_scene(arguments)
    if (image := laid_on(whole)) is None:
        return None
    return image[..., rows.start : rows.stop, columns.start : columns.stop]
