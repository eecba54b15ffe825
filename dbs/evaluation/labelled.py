"""The pixels of a scene whose answer is known, gathered without reading the rest."""

from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.execution import Executor
from dbs.io.truth import Samples, draw_truth
from dbs.scene.scene import Scene
from dbs.statistics.pixels import read_pixels
from dbs.statistics.pooled import Statistics


class Labelled(NamedTuple):
    """In the order of the samples."""

    spectra: Array  #: (pixel, band), on the scale on which the usable bands span [0, 1]
    numbers: Array  #: the source's number of each band
    answers: Array  #: a class per pixel, or (pixel, value)
    places: Array  #: (pixel, 2): row and column
    groups: Array  #: shared by the pixels of one polygon


class OfWholeScene(NamedTuple):
    """Truth that belongs to the scene from which these rows and columns were cut."""

    truth: Any
    whole: Scene
    rows: range
    columns: range


def draw(
    executor: Executor, scene: Scene, truth: Any, kind: str, column: Any, most: int, seed: int
) -> Samples:
    if not isinstance(truth, OfWholeScene):
        return draw_truth(executor, scene, truth, kind, column, most, seed)
    truth, whole, rows, columns = truth
    y, x = (
        da.arange(spans[-1].stop, chunks=(tuple(map(len, spans)),)) for spans in whole.tile_spans
    )
    mask = (
        ((y >= rows.start) & (y < rows.stop))[:, None] & (x >= columns.start) & (x < columns.stop)
    )
    whole = replace(whole, mask=mask if whole.mask is None else mask & whole.mask)
    samples = draw_truth(executor, whole, truth, kind, column, most, seed)
    return samples._replace(places=samples.places - (rows.start, columns.start))


def gather(
    executor: Executor, scene: Scene, samples: Samples, statistics: Statistics, numbers: Array
) -> Labelled:
    """The samples that are valid, in these bands."""
    (own,) = statistics.per_scene
    scene = scene.take(
        np.flatnonzero(np.isin(scene.bands.numbers, [*numbers, *own.scene.bands.numbers]))
    )
    physical = read_pixels(executor, own, scene, samples.places)
    wanted = np.flatnonzero(np.isin(scene.bands.numbers, numbers))
    scene, physical = scene.take(wanted), physical[:, wanted]
    present = np.isfinite(physical)
    valid = present[:, np.isin(scene.bands.numbers, statistics.bands.numbers)].all(axis=1)
    if (gaps := (~present[valid]).sum(axis=0)).any():
        raise InputError(
            f"Band {scene.bands.numbers[gaps.argmax()]} has no value at {gaps.max()} of the "
            f"{valid.sum()} labelled pixels, so a selection with it cannot be classified."
        )
    known = (column[valid] for column in (samples.answers, samples.places, samples.groups))
    return Labelled(statistics.scaled(physical[valid]), scene.bands.numbers, *known)
