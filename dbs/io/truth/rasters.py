"""Truth that is an image: a raster, an array, or several of them for values."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError, collecting_warnings, warn
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.io.aligned import open_labels, open_measurements
from dbs.io.layer_files import read_layer
from dbs.io.truth.answers import Wanted, classes_of
from dbs.io.truth.blocks import BlockSample, draw_in_blocks
from dbs.io.truth.fills import fill_among_classes, fill_among_values
from dbs.io.truth.groups import names_of
from dbs.io.truth.regions import Seams, find_regions, join_regions
from dbs.io.truth.samples import (
    LABELS,
    REGIONS,
    Drawn,
    Samples,
    as_samples,
    check_class_count,
    choose_columns,
    extent_of_grid,
    first_by_key,
    thin,
    truth_misses,
)
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile, random_keys
from dbs.storage.location import Location


class NamedLabels(NamedTuple):
    """A label image whose numbers are positions in `names`. The first name is empty."""

    numbers: Any
    names: list[str]


class _Description(NamedTuple):
    band_names: list[str]  #: empty where it has none
    extent: str | None = None


def draw_from_images(
    executor: Executor,
    scene: Scene,
    truth: Any,
    wanted: Wanted,
    most: int,
    seed: int,
    blocks: BlockSample | None,
) -> Samples:
    kind, column, _, most_classes = wanted
    is_list = isinstance(truth, list | tuple) and len(truth) and kind != LABELS
    is_several = is_list and all(_is_image(image) for image in truth)
    images = list(truth) if is_several else [truth]
    if kind != LABELS:
        layer, names = _open_values(images, scene, column)
    elif column is not None:
        raise InputError("A label image has no columns; leave out `column=`.")
    else:
        layer, names = _open_labels(truth, scene)
    fill: list[list[float]] = [[] for _ in range(len(layer))]

    def draw(mask: da.Array | None) -> Drawn:
        graph = Graph()
        visit = partial(_draw_in_tile, kind, fill, scene.shape, most, most_classes, seed)
        tiles = map_tiles(graph, visit, layer, mask, name=kind)
        return executor.compute(
            graph, graph.reduce(partial(_merge, most, most_classes, seed), tiles)
        )[0]

    # Fill may have crowded the answers out of a draw, so what shows any is made again.
    messages: list[str] = []
    while True:
        drawn = draw_in_blocks(draw, scene, blocks)
        with collecting_warnings(messages):
            found = _fill_among(drawn, names)
        if not any(found):
            break
        fill = [[*old, *new] for old, new in zip(fill, found, strict=True)]
    for message in dict.fromkeys(messages):
        warn(message)
    if not len(drawn.pixels):
        raise truth_misses(kind, _describe(images[0]).extent, scene)
    return as_samples(drawn, random_keys(drawn.pixels, seed), scene, names, REGIONS)


def groups_at(executor: Executor, scene: Scene, image: Any, places: NDArray) -> NDArray:
    """The names in an image of groups. Here 0 is a group, and only nodata is none."""
    names = None
    if (cells := _text_cells(image)) is not None:
        names, codes = np.unique(names_of(cells.ravel()), return_inverse=True)
        image = _like(image, codes.reshape(cells.shape))
    if len(layer := _laid(open_measurements, image, "image of groups", scene)) != 1:
        raise InputError(f"The image of groups has {len(layer)} bands; it must have one.")
    graph, numbers = Graph(), np.empty(len(places))
    tiles = map_tiles(graph, partial(_pick, places), layer, name="groups")
    for positions, picked in executor.compute(graph, graph.call(list, tiles)):
        numbers[positions] = picked
    return names_of(numbers) if names is None else names[numbers.astype(int)]


def _pick(places: NDArray, tile: Tile) -> tuple[NDArray, NDArray]:
    places = places - tile.corner
    inside = np.flatnonzero(((places >= 0) & (places < tile.window.shape)).all(axis=1))
    return inside, tile.values[0, *places[inside].T]


def _laid(opener: Callable[..., da.Array], image: Any, role: str, scene: Scene) -> da.Array:
    """On the scene's tiles. Of a window, the image may cover the whole file or just the window."""
    shape, place, window = scene.extent
    tiles = tuple(
        [range(span.start + start, span.stop + start) for span in spans]
        for spans, start in zip(scene.tile_spans, window.corner, strict=True)
    )
    try:
        return opener(image, role, place, shape, tiles)
    except InputError as error:
        if scene.cut_from is None:
            raise
        try:
            return opener(image, role, scene.place, scene.shape, scene.tile_spans)
        except InputError:
            raise error from None


def _is_image(image: Any) -> bool:
    return isinstance(image, str | os.PathLike) or getattr(image, "ndim", 0) >= 2


def _text_cells(image: Any) -> NDArray | None:
    """None unless it is an array that may hold names."""
    if isinstance(image, list | tuple) and np.ndim(cells := np.array(image, object)) == 2:
        return cells if any(isinstance(cell, str) for cell in cells.flat) else None
    if getattr(getattr(image, "dtype", None), "kind", "i") not in "OUST":
        return None
    return np.where(np.ma.getmaskarray(image), "", np.asarray(image, object))


def _like(image: Any, numbers: NDArray) -> Any:
    return image.copy(data=numbers) if isinstance(image, xr.DataArray) else numbers


def _open_labels(labels: Any, scene: Scene) -> tuple[da.Array, list[str] | None]:
    names = None
    if isinstance(labels, NamedLabels):
        labels, names = labels
    elif (cells := _text_cells(labels)) is not None:
        # As in any label image, the number 0 is unlabelled.
        positions, names = classes_of(np.where(cells == 0, "", cells).ravel())
        labels, names = _like(labels, positions.reshape(cells.shape) + 1), ["", *names]
    return _laid(open_labels, labels, "label image", scene)[None], names


def _open_values(images: list[Any], scene: Scene, column: Any) -> tuple[da.Array, list[str] | None]:
    layers: list[da.Array] = []
    names: list[str] = []
    for image in images:
        layer = _laid(open_measurements, image, "value image", scene)
        layers.append(layer)
        names += _describe(image).band_names or [""] * len(layer)
    if len(set(names)) < len(names) or "" in names:
        names = [f"value {at + 1}" for at in range(len(names))] if names[1:] else ["value"]
    chosen = names if column is None else choose_columns(column, names, names)
    picked = da.concatenate(layers)[[names.index(name) for name in chosen]]
    return picked.rechunk({0: -1}), chosen


def _describe(image: Any) -> _Description:
    if isinstance(image, xr.DataArray) and image.ndim == 2 and image.name:
        return _Description([str(image.name)])
    with collecting_warnings([]):  # Opening it has issued them.
        stored = read_layer(Location.of(image)) if isinstance(image, str | os.PathLike) else None
    if stored is None:
        return _Description([])
    count, given = len(stored.bands), stored.bands.band_name
    unnamed = stored.files[0].stem if count == 1 else ""
    names = [name or unnamed for name in ([""] * count if given is None else given)]
    return _Description(names, extent_of_grid(stored.grid, stored.source.shape[1:]))


def _fill_among(drawn: Drawn, names: list[str] | None) -> list[list[float]]:
    """For each band of the image."""
    if drawn.classes is None:
        return list(map(fill_among_values, drawn.answers.T, names or []))
    return [[] if names else fill_among_classes(drawn.classes)]


def _draw_in_tile(
    kind: str,
    fill: list[list[float]],
    shape: tuple[int, int],
    most: int,
    most_classes: float,
    seed: int,
    tile: Tile,
) -> tuple[Drawn, Seams]:
    is_known = tile.values > 0 if kind == LABELS else np.isfinite(tile.values)
    for band, codes in enumerate(fill):
        is_known[band] &= ~np.isin(tile.values[band], codes)
    # Unlike NaN, infinity equals itself.
    image = np.where(is_known, tile.values, 0 if kind == LABELS else np.inf)
    known = is_known.any(axis=0)
    at = np.flatnonzero(known if tile.mask is None else known & tile.mask)
    classes = None
    if kind == LABELS:
        labels = image.ravel()[at]
        if len(fractions := labels[labels % 1 != 0]):
            raise InputError(
                f"Labels must be whole numbers, and one is {fractions[0]:g}; "
                "give measurements as `values=`."
            )
        check_class_count(classes := labels.astype(np.int64), most_classes)
    rows, columns = np.divmod(at, image.shape[2])
    pixels = (tile.corner[0] + rows) * shape[1] + tile.corner[1] + columns
    kept = first_by_key(random_keys(pixels, seed), most, classes)
    if classes is None:
        answers = image[:, rows[kept], columns[kept]].T
        answers = np.where(np.isfinite(answers), answers, np.nan)
    else:
        answers = classes[kept]
    regions, seams = find_regions(image, at[kept], tile.window, shape)
    return Drawn(pixels[kept], answers, regions), seams


def _merge(
    most: int, most_classes: float, seed: int, parts: list[tuple[Drawn, Seams]]
) -> tuple[Drawn, Seams]:
    drawn = thin(most, seed, [drawn for drawn, _ in parts])
    if drawn.classes is not None:
        check_class_count(drawn.classes, most_classes)
    return join_regions(drawn, [seams for _, seams in parts])
