"""The pass over a scene's tiles: its moments, ranges, dead lines, and empty or constant bands."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.execution import Executor, Graph, Handle
from dbs.io.storage.records import RecordFolder
from dbs.io.windowed_reads import Visit, map_windows
from dbs.scene.scene import Scene
from dbs.scene.tiling import meeting
from dbs.scene.windows import Window
from dbs.statistics import lines
from dbs.statistics.first_look import take_first_look
from dbs.statistics.moments import Moments
from dbs.statistics.sampling import Specimens, draw_blocks
from dbs.statistics.summaries import Summariser, Summary, merge_summaries

#: The covariance comes from one to two times this many pixels, and never from under a quarter.
COVARIANCE_PIXELS = 2**20
# Beyond this many pixels, float32's rounding averages out over the batches.
_PIXELS_IN_FLOAT64 = 2**18
# A band with fewer values than this share of the typical band's would mask too many pixels.
_LEAST_PRESENCE = 0.5


@dataclass(frozen=True)
class PassOptions:
    seed: int = 0
    sample: float | None = None  #: the share of the file's blocks to read
    every_pixel: bool = False  #: whether the covariance must come from all pixels that are read

    @property
    def stated(self) -> dict[str, Any]:
        """Those that a user gave, where they are not at their defaults."""
        return {} if self.sample is None else {"sample": self.sample}


@dataclass(frozen=True)
class SceneStatistics:
    scene: Scene  #: the bands that were read
    blocks: list[Window] | None  #: the part that was read; None for all
    moments: Moments  #: of physical values
    valid_counts: tuple[Array, Array]  #: valid pixels per row and per column
    dead_lines: Array  #: per band
    specimens: Specimens
    excluded: dict[int, str]  #: the reason, by band number
    checkpoints: RecordFolder | None = None  #: where a method may save its work on this scene


class _Findings(NamedTuple):
    """A whole scene's summary, less its bulk."""

    moments: Moments  #: the count and ranges of all valid pixels; the rest from those drawn
    drawn: Moments
    valid_counts: tuple[Array, Array]
    dead_lines: Array
    specimens: Specimens


def gather_statistics(executor: Executor, scene: Scene, options: PassOptions) -> SceneStatistics:
    """Read `scene` once.

    Again if a band that is left out had masked pixels of the others, or if the first look
    misjudged how many pixels the covariance can spare.
    """
    blocks = draw_blocks(scene, options.sample, options.seed)
    area = sum(math.prod(block.shape) for block in blocks or [Window.at((0, 0), scene.shape)])
    stride = 1
    if area >= 2 * COVARIANCE_PIXELS and not options.every_pixel:
        look = take_first_look(executor, scene, blocks, options.seed)
        stride = max(1, int(area * max(look.valid_share, 0.01)) // COVARIANCE_PIXELS)
    precision = np.float64 if area <= _PIXELS_IN_FLOAT64 else np.float32
    summariser = Summariser(scene.shape, scene.nodata, stride, options.seed, precision)

    excluded: dict[int, str] = {}
    while True:
        present, found = _read(executor, scene, blocks, summariser)
        reasons = _find_unusable(present, found)
        excluded |= {int(scene.bands.numbers[at]): reason for at, reason in reasons.items()}
        if any(0 < present[at] < present.max() for at in reasons):
            scene = scene.take(np.setdiff1d(np.arange(len(scene.bands)), list(reasons)))
        elif found is None:
            where = "The scene has" if blocks is None else "The sampled blocks have"
            raise InputError(
                f"{where} no valid pixel: each is masked, or is nodata or NaN in some band."
            )
        elif (stride := _stride_that_serves(found, summariser.stride)) < summariser.stride:
            summariser = replace(summariser, stride=stride)
        else:
            moments = found.moments.calibrated(scene.bands.gains, scene.bands.biases)
            return SceneStatistics(scene, blocks, moments, *found[2:], excluded)


def map_parts(
    graph: Graph, scene: Scene, blocks: list[Window] | None, visit: Visit, name: str
) -> list[Handle]:
    """A task per tile, or per part of a tile that lies in one of `blocks`."""
    if blocks is None:
        return graph.map_tiles(visit, scene.values, scene.mask, name)
    rows, columns = scene.tile_spans
    windows = [
        block.intersection(Window(rows[i], columns[j]))
        for block in blocks
        for i, j in product(meeting(rows, block.rows), meeting(columns, block.columns))
    ]
    tasks = map_windows(graph, scene, visit, windows, name)
    graph.watch(tasks)
    return tasks


def _read(
    executor: Executor, scene: Scene, blocks: list[Window] | None, summariser: Summariser
) -> tuple[Array, _Findings | None]:
    graph = Graph()
    summary = graph.reduce(
        merge_summaries, map_parts(graph, scene, blocks, summariser, "summarise")
    )
    conclusion = graph.call(partial(_conclude, scene.shape), summary, name="conclude")
    return executor.compute(graph, conclusion, "Reading")


def _conclude(shape: tuple[int, int], summary: Summary) -> tuple[Array, _Findings | None]:
    if summary.content is None:
        return summary.present, None
    low, high, table, drawn, specimens = summary.content
    rows, columns = (lines.count_valid(table, axis, size) for axis, size in enumerate(shape))
    pixels = int(rows.sum())
    scatter = drawn.scatter * (pixels / max(drawn.pixels, 1))
    moments = Moments(pixels, drawn.mean, scatter, low.astype(float), high.astype(float))
    dead = lines.count_dead(table, low < high)
    return summary.present, _Findings(moments, drawn, (rows, columns), dead, specimens)


def _stride_that_serves(found: _Findings, stride: int) -> int:
    moments, drawn = found.moments, found.drawn
    if drawn.pixels < min(moments.pixels, COVARIANCE_PIXELS // 4):
        return max(1, min(stride // 2, moments.pixels // COVARIANCE_PIXELS))
    # A band that varies in only a few pixels would seem to have no variance.
    return 1 if ((drawn.low == drawn.high) & (moments.low < moments.high)).any() else stride


def _find_unusable(present: Array, found: _Findings | None) -> dict[int, str]:
    """Reasons by position."""
    reasons = {int(at): "no valid pixel" for at in np.flatnonzero(present == 0)}
    if not present.any():
        return reasons
    is_sparse = (present > 0) & (present < _LEAST_PRESENCE * np.median(present[present > 0]))
    if is_sparse.any() or found is None:
        # The moments cover only the few pixels that these bands have, and prove nothing else.
        return reasons | {int(at): "mostly nodata" for at in np.flatnonzero(is_sparse)}
    is_constant = (present > 0) & (found.moments.low == found.moments.high)
    if np.array_equal(is_constant, present > 0):
        raise InputError("Every band is constant over the valid pixels, so none can be preferred.")
    return reasons | {int(at): "constant" for at in np.flatnonzero(is_constant)}
