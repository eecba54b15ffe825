"""Faulty bands without a solver: the texture of a few windows around random valid pixels."""

from functools import partial

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph
from dbs.io.windowed_reads import map_windows
from dbs.scene.windows import Window
from dbs.statistics.normaliser import Normaliser
from dbs.statistics.pooled import Statistics
from dbs.statistics.texture import Texture, merge_textures, texture_of_window

_WINDOWS, _LEAST_PER_SCENE, _SIDE = 12, 2, 40


def sample_texture(executor: Executor, statistics: Statistics) -> Texture:
    graph, parts = Graph(), []
    count = max(_LEAST_PER_SCENE, _WINDOWS // len(statistics.per_scene))
    for own in statistics.per_scene:
        areas = own.blocks or [Window.at((0, 0), own.scene.shape)]
        windows = [
            next(area for area in areas if area.holds(*place)).around(place, (_SIDE, _SIDE))
            for place in own.specimens.places[:count].tolist()
        ]
        # The rows of a table are no neighbours, so it has no texture.
        windows = [] if own.scene.is_table else list(dict.fromkeys(windows))
        visit = partial(_texture, statistics.normaliser(own), own.moments.pixels / count)
        parts += map_windows(graph, own.scene, visit, windows, "texture")
    if not parts:
        bands = len(statistics.bands)
        return Texture(0, np.zeros((bands, bands)), np.zeros(bands), np.zeros(bands))
    return executor.compute(graph, graph.reduce(merge_textures, parts))


def _texture(
    normaliser: Normaliser, weight: float, stored: Array, mask: Array | None, _: tuple[int, int]
) -> Texture:
    return texture_of_window(*normaliser(stored, mask, np.float32)).weighted(weight)
