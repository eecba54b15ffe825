"""What the scan learns from one tile, as values that merge across tiles."""

import operator
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.nodata import measured
from dbs.scene.tiles import Window
from dbs.statistics import dead_lines
from dbs.statistics.dead_lines import COLUMNS, ROWS
from dbs.statistics.overview import COUNTED, IMPUTED, OverviewTile, ThumbnailGrid
from dbs.statistics.sampling import PixelSample, merge_samples, on_lattice
from dbs.statistics.screening.rules import INCOMPLETE, MASKED, NODATA, Screen, Screened
from dbs.statistics.screening.windows import (
    SuspectPixels,
    find_suspect_pixels,
    merge_suspect_pixels,
)

# Small enough to stay in cache, and to keep float32 sums short.
_PIXELS_PER_BATCH = 2048


class Moments(NamedTuple):
    pixels: int
    mean: NDArray
    scatter: NDArray  #: Σ (y − mean)(y − mean)ᵀ
    low: NDArray
    high: NDArray

    @classmethod
    def empty(cls, bands: int) -> "Moments":
        low = np.full(bands, np.inf)
        return cls(0, np.zeros(bands), np.zeros((bands, bands)), low, -low)

    def merged(self, other: "Moments") -> "Moments":
        if not (self.pixels and other.pixels):
            return self if self.pixels else other
        pixels, shift = self.pixels + other.pixels, other.mean - self.mean
        between = np.outer(shift, shift) * (self.pixels * other.pixels / pixels)
        return Moments(
            pixels,
            self.mean + shift * (other.pixels / pixels),
            self.scatter + other.scatter + between,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )

    def take(self, positions: NDArray) -> "Moments":
        scatter = self.scatter[np.ix_(positions, positions)]
        mean, low, high = self.mean[positions], self.low[positions], self.high[positions]
        return Moments(self.pixels, mean, scatter, low, high)

    def calibrated(self, scale: NDArray, offset: NDArray) -> "Moments":
        """The moments of y × gain + bias."""
        ends = self.low * scale + offset, self.high * scale + offset
        scatter = self.scatter * np.outer(scale, scale)
        return Moments(
            self.pixels, self.mean * scale + offset, scatter, np.minimum(*ends), np.maximum(*ends)
        )


def moments_of(spectra: NDArray, precision: Any) -> Moments:
    """`spectra` is (band, pixel); products are taken in `precision`, and summed in float64."""
    bands, pixels = spectra.shape
    if not pixels:
        return Moments.empty(bands)
    low, high = spectra.min(axis=1).astype(np.float64), spectra.max(axis=1).astype(np.float64)
    # Products are taken about a point near the mean, or float32 would drown the noise.
    near = spectra[:, :: max(1, pixels // 256)].mean(axis=1, dtype=np.float64)
    if np.abs([low, high]).max() > 1e15 or 0 < np.abs(near).max() < 1e-10:
        precision = np.float64
    near = near.astype(precision)
    sums, products = np.zeros(bands), np.zeros((bands, bands))
    for batch in _batches(spectra, precision):
        batch -= near[:, None]
        sums += batch @ np.ones(batch.shape[1], precision)
        products += batch @ batch.T
    shift = sums / pixels
    scatter = products - pixels * np.outer(shift, shift)
    return Moments(pixels, near + shift, scatter, low, high)


def _batches(spectra: NDArray, dtype: Any) -> Iterator[NDArray]:
    for start in range(0, spectra.shape[1], _PIXELS_PER_BATCH):
        yield spectra[:, start : start + _PIXELS_PER_BATCH].astype(dtype)


class PixelCounts(NamedTuple):
    """What became of the pixels that were read."""

    pixels: int
    left_out: Counter[str]  #: by reason
    holes: Any  #: per band, in pixels that have few
    imputed: int  #: pixels

    def merged(self, other: "PixelCounts") -> "PixelCounts":
        return PixelCounts(*map(operator.add, self, other))

    def completed(self, valid: int) -> "PixelCounts":
        """A pixel that is neither valid nor left out for a reason lacks some band."""
        rest = self.pixels - valid - self.left_out.total()
        return self._replace(left_out=self.left_out + Counter({INCOMPLETE: rest}))


class Content(NamedTuple):
    """Of valid pixels; meaningless in bands with no values."""

    low: NDArray
    high: NDArray
    dead_lines: dead_lines.LineTable
    moments: Moments  #: of those on the lattice
    pixel_sample: PixelSample
    suspect_pixels: SuspectPixels


class Summary(NamedTuple):
    """A part of a scene. A pixel is valid if it has a value in every band that has any."""

    present: NDArray  #: measured values per band
    pixel_counts: PixelCounts
    content: Content | None  #: None without a valid pixel
    overview_tiles: list[OverviewTile]


@dataclass(frozen=True)
class Summariser:
    shape: tuple[int, int]  #: of the whole scene
    nodata: Any
    stride: int  #: one pixel in this many enters the moments
    seed: int
    precision: Any
    screen: Screen | None
    seeks_suspects: bool
    thumbnail_grid: ThumbnailGrid | None  #: None if no overview is wanted

    def __call__(self, tile: NDArray, mask: NDArray | None, corner: tuple[int, int]) -> Summary:
        is_drawn = on_lattice(Window.at(corner, tile.shape[1:]), self.stride, self.seed)
        ranges, area = [dead_lines.ranges_of(tile, COLUMNS)], is_drawn.size
        screened = Screened(tile, mask, {})
        if self.screen is not None:
            ends = ranges[0][0].min(axis=0), ranges[0][1].max(axis=0)
            screened = self.screen(tile, mask, ends, is_drawn)
        left_out = screened.counts + Counter(
            {MASKED: 0 if mask is None else area - int(mask.sum())}
        )
        pixel_counts = PixelCounts(area, left_out, screened.holes, screened.imputed)
        if screened.values is not tile:
            ranges = [dead_lines.ranges_of(screened.values, COLUMNS)]
        status = ({} if mask is None else {MASKED: ~mask}) | screened.left_out
        stored, tile, mask = tile, screened.values, screened.mask

        def summary(present: NDArray, content: Content | None) -> Summary:
            if self.thumbnail_grid is None:
                return Summary(present, pixel_counts, content, [])
            overview_tile = self.thumbnail_grid.overview_tile(
                stored, corner, status, int(np.count_nonzero(present))
            )
            return Summary(present, pixel_counts, content, [overview_tile])

        present, valid = np.full(len(tile), area), np.ones(tile.shape[1:], bool)
        if mask is not None and not mask.any():
            return summary(0 * present, None)
        if (mask is not None and not mask.all()) or self._may_have_gaps(*ranges[0]):
            present, valid, is_empty = self._find_gaps(tile, mask)
            pixel_counts.left_out[NODATA] += int(np.count_nonzero(is_empty))
            status[NODATA] = is_empty | status.get(NODATA, False)
            if not valid.any():
                return summary(present, None)
            if not present.all():
                tile = np.where(present[:, None, None] > 0, tile, tile.dtype.type(0))
            ranges = dead_lines.valid_ranges_of(tile, valid)
        else:
            ranges.insert(ROWS, dead_lines.ranges_of(tile, ROWS))
        table = {
            (axis, corner[axis]): dead_lines.describe_lines(
                tile, valid, axis, ranges[axis], self.shape[1 - axis]
            )
            for axis in (ROWS, COLUMNS)
        }
        is_drawn &= valid
        spectra = _spectra_at(tile, is_drawn)
        places = np.argwhere(is_drawn) + corner
        low, high = ranges[COLUMNS]
        content = Content(
            low.min(axis=0),
            high.max(axis=0),
            table,
            moments_of(spectra, self.precision),
            PixelSample.among(places, spectra.T, self.shape[1], self.seed),
            find_suspect_pixels(
                self.screen, screened._replace(values=tile), valid, (low, high), corner
            )
            if self.screen and self.seeks_suspects
            else {},
        )
        if self.thumbnail_grid and self.screen and screened.values is not stored:
            status[IMPUTED] = valid & (screened.values != stored)[self.screen.bands].any(axis=0)
        status[COUNTED] = valid
        return summary(present, content)

    def _may_have_gaps(self, low: NDArray, high: NDArray) -> bool:
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            return True
        return self.nodata is not None and bool(
            ((low <= self.nodata) & (self.nodata <= high)).any()
        )

    def _find_gaps(self, tile: NDArray, mask: NDArray | None) -> tuple[NDArray, NDArray, NDArray]:
        """Values per band, the valid pixels, and the unmasked ones that have no value at all."""
        is_present = measured(tile, self.nodata)
        if mask is not None:
            is_present &= mask
        present = is_present.sum(axis=(1, 2), dtype=np.int32).astype(np.int64)
        is_empty: Any = ~is_present.any(axis=0) & (True if mask is None else mask)
        is_present[present == 0] = True
        return present, is_present.all(axis=0) & present.any(), is_empty


def merge_summaries(parts: list[Summary]) -> Summary:
    present = np.sum([part.present for part in parts], axis=0)
    pixel_counts = reduce(PixelCounts.merged, (part.pixel_counts for part in parts))
    overview_tiles = [overview_tile for part in parts for overview_tile in part.overview_tiles]
    # A part that lacks a band which another part has holds no valid pixel after all.
    contents = [
        p.content for p in parts if p.content and np.array_equal(p.present > 0, present > 0)
    ]
    if not contents:
        return Summary(present, pixel_counts, None, overview_tiles)
    lows, highs, tables, moments, pixel_sample, suspect_pixels = map(
        list, zip(*contents, strict=True)
    )
    content = Content(
        np.min(lows, axis=0),
        np.max(highs, axis=0),
        dead_lines.merge_tables(tables),
        reduce(Moments.merged, moments),
        merge_samples(pixel_sample),
        merge_suspect_pixels(suspect_pixels),
    )
    return Summary(present, pixel_counts, content, overview_tiles)


def _spectra_at(tile: NDArray, is_drawn: NDArray) -> NDArray:
    """(band, pixel)."""
    spectra = tile.reshape(len(tile), -1)
    if is_drawn.all():
        return spectra
    # Copy along the memory order; across it is several times slower.
    if spectra.T.flags.c_contiguous:
        return spectra.T[is_drawn.ravel()].T
    return spectra.compress(is_drawn.ravel(), axis=1)
