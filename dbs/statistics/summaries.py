"""What the pass learns from one tile, as values that merge across tiles."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.scene.validity import measured
from dbs.scene.windows import Window
from dbs.statistics import lines
from dbs.statistics.lines import COLUMNS, ROWS
from dbs.statistics.moments import Moments, moments_of
from dbs.statistics.sampling import Specimens, merge_specimens, on_lattice


class Content(NamedTuple):
    """Of valid pixels; meaningless in bands with no values."""

    low: Array
    high: Array
    lines: lines.LineTable
    moments: Moments  #: of those on the lattice
    specimens: Specimens


class Summary(NamedTuple):
    """A part of a scene. A pixel is valid if it has a value in every band that has any."""

    present: Array  #: measured values per band
    content: Content | None  #: None without a valid pixel


@dataclass(frozen=True)
class Summariser:
    shape: tuple[int, int]  #: of the whole scene
    nodata: Any
    stride: int  #: one pixel in this many enters the moments
    seed: int
    precision: Any

    def __call__(self, tile: Array, mask: Array | None, corner: tuple[int, int]) -> Summary:
        present = np.full(len(tile), tile[0].size)
        valid, ranges = np.ones(tile.shape[1:], bool), [lines.ranges_of(tile, COLUMNS)]
        if (mask is not None and not mask.all()) or self._may_have_gaps(*ranges[0]):
            present, valid = self._find_gaps(tile, mask)
            if not valid.any():
                return Summary(present, None)
            if not present.all():
                tile = np.where(present[:, None, None] > 0, tile, tile.dtype.type(0))
            ranges = lines.valid_ranges_of(tile, valid)
        else:
            ranges.insert(ROWS, lines.ranges_of(tile, ROWS))
        table = {
            (axis, corner[axis]): lines.describe_lines(
                tile, valid, axis, ranges[axis], self.shape[1 - axis]
            )
            for axis in (ROWS, COLUMNS)
        }
        is_drawn = valid & on_lattice(Window.at(corner, valid.shape), self.stride, self.seed)
        spectra = _spectra_at(tile, is_drawn)
        places = np.argwhere(is_drawn) + corner
        low, high = ranges[COLUMNS]
        content = Content(
            low.min(axis=0),
            high.max(axis=0),
            table,
            moments_of(spectra, self.precision),
            Specimens.among(places, spectra.T, self.shape[1], self.seed),
        )
        return Summary(present, content)

    def _may_have_gaps(self, low: Array, high: Array) -> bool:
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            return True
        return self.nodata is not None and bool(
            ((low <= self.nodata) & (self.nodata <= high)).any()
        )

    def _find_gaps(self, tile: Array, mask: Array | None) -> tuple[Array, Array]:
        is_present = measured(tile, self.nodata)
        if mask is not None:
            is_present &= mask
        present = is_present.sum(axis=(1, 2), dtype=np.int32).astype(np.int64)
        is_present[present == 0] = True
        return present, is_present.all(axis=0) & present.any()


def merge_summaries(parts: list[Summary]) -> Summary:
    present = np.sum([part.present for part in parts], axis=0)
    # A part that lacks a band which another part has holds no valid pixel after all.
    contents = [
        p.content for p in parts if p.content and np.array_equal(p.present > 0, present > 0)
    ]
    if not contents:
        return Summary(present, None)
    lows, highs, tables, moments, specimens = map(list, zip(*contents, strict=True))
    content = Content(
        np.min(lows, axis=0),
        np.max(highs, axis=0),
        lines.merge_tables(tables),
        reduce(Moments.merged, moments),
        merge_specimens(specimens),
    )
    return Summary(present, content)


def _spectra_at(tile: Array, is_drawn: Array) -> Array:
    """(band, pixel)."""
    spectra = tile.reshape(len(tile), -1)
    if is_drawn.all():
        return spectra
    # Copy along the memory order; across it is several times slower.
    if spectra.T.flags.c_contiguous:
        return spectra.T[is_drawn.ravel()].T
    return spectra.compress(is_drawn.ravel(), axis=1)
