"""Truth that is an image: a raster, an array, or several of them for values."""

import os
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from dbs.errors import InputError, collecting_warnings
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.io.aligned import open_layer, open_measurements
from dbs.io.layer_files import read_layer
from dbs.io.truth.samples import (
    LABELS,
    Drawn,
    Samples,
    as_samples,
    choose_columns,
    classes_of,
    extent_of_grid,
    first_by_random_key,
    truth_misses,
)
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile
from dbs.storage.location import Location


class ImageDescription(NamedTuple):
    band_names: list[str]  #: empty where it has none
    extent: str | None = None


def draw_from_images(
    executor: Executor, scene: Scene, truth: Any, kind: str, column: Any, most: int, seed: int
) -> Samples:
    is_list = isinstance(truth, list | tuple) and len(truth) and kind != LABELS
    is_several = is_list and all(_is_image(image) for image in truth)
    images = list(truth) if is_several else [truth]
    if kind != LABELS:
        layer, names = _open_values(images, scene, column)
    elif column is not None:
        raise InputError("A label image has no columns; leave out `column=`.")
    else:
        layer, names = _open_labels(truth, scene)
    graph = Graph()
    visit = partial(_draw_in_tile, kind, scene.shape[1], most, seed)
    tiles = map_tiles(graph, visit, layer, scene.mask, name=kind)
    drawn = executor.compute(graph, graph.reduce(partial(first_by_random_key, most, seed), tiles))
    if not len(drawn.pixels):
        raise truth_misses(kind, describe_image(images[0]).extent, scene)
    return as_samples(drawn, scene.shape[1], kind, names)


def _is_image(image: Any) -> bool:
    return isinstance(image, str | os.PathLike) or getattr(image, "ndim", 0) >= 2


def _open_labels(labels: Any, scene: Scene) -> tuple[da.Array, list[str] | None]:
    names = None
    if isinstance(labels, list | tuple) and np.ndim(cells := np.array(labels, object)) == 2:
        labels = cells if any(isinstance(cell, str) for cell in cells.flat) else labels
    if getattr(getattr(labels, "dtype", None), "kind", "i") in "OUST":
        cells = np.where(np.ma.getmaskarray(labels), "", np.asarray(labels, object))
        # As in any label image, the number 0 is unlabelled.
        positions, names = classes_of(np.where(cells == 0, "", cells).ravel())
        numbers, names = positions.reshape(cells.shape) + 1, ["", *names]
        labels = labels.copy(data=numbers) if isinstance(labels, xr.DataArray) else numbers
    return open_layer(labels, "label image", scene.place, scene.shape, scene.tile_spans)[
        None
    ], names


def _open_values(images: list[Any], scene: Scene, column: Any) -> tuple[da.Array, list[str] | None]:
    layers: list[da.Array] = []
    names: list[str] = []
    for image in images:
        layer = open_measurements(image, "value image", scene.place, scene.shape, scene.tile_spans)
        layers.append(layer)
        names += describe_image(image).band_names or [""] * len(layer)
    if len(set(names)) < len(names) or "" in names:
        names = [f"value {at + 1}" for at in range(len(names))] if names[1:] else ["value"]
    chosen = names if column is None else choose_columns(column, names, names)
    picked = da.concatenate(layers)[[names.index(name) for name in chosen]]
    return picked.rechunk({0: -1}), chosen


def describe_image(image: Any) -> ImageDescription:
    if isinstance(image, xr.DataArray) and image.ndim == 2 and image.name:
        return ImageDescription([str(image.name)])
    with collecting_warnings([]):  # Opening it has issued them.
        stored = read_layer(Location.of(image)) if isinstance(image, str | os.PathLike) else None
    if stored is None:
        return ImageDescription([])
    count, given = len(stored.bands), stored.bands.band_name
    unnamed = stored.files[0].stem if count == 1 else ""
    names = [name or unnamed for name in ([""] * count if given is None else given)]
    return ImageDescription(names, extent_of_grid(stored.grid, stored.source.shape[1:]))


def _draw_in_tile(kind: str, width: int, most: int, seed: int, tile: Tile) -> Drawn:
    known = tile.values[0] > 0 if kind == LABELS else np.isfinite(tile.values).any(axis=0)
    rows, columns = np.nonzero(known if tile.mask is None else known & tile.mask)
    answers = tile.values[:, rows, columns].T
    if kind == LABELS:
        if len(fractions := answers[answers % 1 != 0]):
            raise InputError(f"Labels must be whole numbers, and one is {fractions[0]:g}.")
        answers = answers[:, 0].astype(np.int64)
    else:
        answers = np.where(np.isfinite(answers), answers, np.nan)
    top, left = tile.corner
    pixels = (top + rows) * width + left + columns
    return first_by_random_key(most, seed, [Drawn(pixels, answers, pixels)])
