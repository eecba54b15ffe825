"""The labelled pixels of a scene, gathered without reading the rest."""

from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.execution import Executor, Graph
from dbs.io.layers import open_layer
from dbs.scene.scene import Scene
from dbs.statistics.pixels import read_pixels
from dbs.statistics.pooled import Statistics
from dbs.statistics.sampling import lots_of

_PIXEL = np.dtype([("lot", np.uint64), ("index", np.int64), ("label", np.int64)])


class Labelled(NamedTuple):
    """In the order of the scene's rows."""

    spectra: Array  #: (pixel, band), on the scale on which the usable bands span [0, 1]
    numbers: Array  #: the source's number of each band
    classes: Array
    places: Array  #: (pixel, 2): row and column


def open_labels(labels: Any, scene: Scene) -> da.Array:
    layer = open_layer(labels, "label image", scene.grid, scene.shape, scene.tile_spans)
    return layer if scene.mask is None else da.where(scene.mask, layer, 0)


def draw_labelled(executor: Executor, labels: da.Array, most: int, seed: int) -> Array:
    """Up to `most` labelled pixels, each as likely as any other, and the same for any tiling."""
    graph = Graph()
    visit = partial(_draw_in_tile, labels.shape[1], most, seed)
    tiles = graph.map_tiles(visit, labels[None], None, name="labels")
    drawn = executor.compute(graph, graph.reduce(partial(_lowest_lots, most), tiles))
    _check_classes(drawn["label"], "The label image has")
    return np.sort(drawn, order="index")


def gather(
    executor: Executor, scene: Scene, drawn: Array, statistics: Statistics, numbers: Array
) -> Labelled:
    """The drawn pixels that are valid, in these bands."""
    (own,) = statistics.per_scene
    scene = scene.take(
        np.flatnonzero(np.isin(scene.bands.numbers, [*numbers, *own.scene.bands.numbers]))
    )
    places = np.column_stack(np.divmod(drawn["index"], scene.shape[1]))
    physical = read_pixels(executor, own, scene, places)
    wanted = np.flatnonzero(np.isin(scene.bands.numbers, numbers))
    scene, physical = scene.take(wanted), physical[:, wanted]
    present = np.isfinite(physical)
    valid = present[:, np.isin(scene.bands.numbers, statistics.bands.numbers)].all(axis=1)
    if (gaps := (~present[valid]).sum(axis=0)).any():
        raise InputError(
            f"Band {scene.bands.numbers[gaps.argmax()]} has no value at {gaps.max()} of the "
            f"{valid.sum()} labelled pixels, so a selection with it cannot be classified."
        )
    _check_classes(drawn["label"][valid], "The scene's valid pixels have")
    spectra = statistics.scaled(physical[valid])
    return Labelled(spectra, scene.bands.numbers, drawn["label"][valid], places[valid])


def _draw_in_tile(
    width: int, most: int, seed: int, tile: Array, _: None, corner: tuple[int, int]
) -> Array:
    rows, columns = np.nonzero(tile[0] > 0)
    labels = tile[0, rows, columns]
    if len(fractions := labels[labels % 1 != 0]):
        raise InputError(f"Labels must be whole numbers, and one is {fractions[0]:g}.")
    pixels = np.empty(len(labels), _PIXEL)
    pixels["index"], pixels["label"] = (rows + corner[0]) * width + columns + corner[1], labels
    pixels["lot"] = lots_of(pixels["index"], seed)
    return _lowest_lots(most, [pixels])


def _lowest_lots(most: int, parts: list[Array]) -> Array:
    pixels = np.concatenate(parts)
    return pixels[np.argsort(pixels["lot"])[:most]]


def _check_classes(classes: Array, subject: str) -> None:
    sizes = np.unique(classes, return_counts=True)[1]
    if (found := int((sizes > 1).sum())) < 2:
        raise InputError(
            f"{subject} {found} classes of two pixels or more within the scene, and two are "
            "needed; labels are numbers above 0, on the scene's grid or georeferenced."
        )
