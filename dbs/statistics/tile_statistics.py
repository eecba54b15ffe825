"""What the scan learns from one tile, as values that merge across tiles."""

import operator
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.nodata import measured
from dbs.scene.tiles import COLUMNS, ROWS, Tile
from dbs.statistics.dead_lines import (
    LineTable,
    Ranges,
    describe_lines,
    merge_tables,
    ranges_of,
    valid_ranges_of,
)
from dbs.statistics.overview import COUNTED, IMPUTED, OverviewTile, ThumbnailGrid
from dbs.statistics.sampling import PixelSample, on_lattice
from dbs.statistics.screening.rules import MASKED, NODATA, Screen, Screened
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
        """The moments of y × scale + offset."""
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

    def adding(self, left_out: Mapping[str, int]) -> "PixelCounts":
        return self._replace(left_out=self.left_out + Counter(left_out))


class TileStatistics(NamedTuple):
    """Of one tile or several. A pixel is valid if it has a value in every band that has any."""

    present: NDArray  #: measured values per band
    pixel_counts: PixelCounts
    overview_tiles: list[OverviewTile]
    # The rest is of the valid pixels, and None or empty without any.
    low: Any = None  #: per band; meaningless in one that has no values
    high: Any = None
    lines: LineTable = {}  # noqa: RUF012 - never changed
    moments: Moments | None = None  #: of those that were drawn for the covariance
    pixel_sample: PixelSample | None = None
    suspect_pixels: SuspectPixels = {}  # noqa: RUF012

    @classmethod
    def merge(cls, tiles: list["TileStatistics"]) -> "TileStatistics":
        present = np.sum([tile.present for tile in tiles], axis=0)
        merged = cls(
            present,
            reduce(PixelCounts.merged, (tile.pixel_counts for tile in tiles)),
            [each for tile in tiles for each in tile.overview_tiles],
        )
        # A tile that lacks a band which another has holds no valid pixel after all.
        tiles = [t for t in tiles if t.moments and np.array_equal(t.present > 0, present > 0)]
        if not tiles:
            return merged
        return merged._replace(
            low=np.min([tile.low for tile in tiles], axis=0),
            high=np.max([tile.high for tile in tiles], axis=0),
            lines=merge_tables([tile.lines for tile in tiles]),
            moments=reduce(Moments.merged, (tile.moments for tile in tiles if tile.moments)),
            pixel_sample=PixelSample.merge([t.pixel_sample for t in tiles if t.pixel_sample]),
            suspect_pixels=merge_suspect_pixels(tile.suspect_pixels for tile in tiles),
        )


class _Presence(NamedTuple):
    """Which of a tile's values are measurements."""

    per_band: NDArray
    valid: NDArray  #: (y, x)
    is_empty: NDArray | None = None  #: unmasked pixels with no value at all; None without gaps


@dataclass(frozen=True)
class TileScanner:
    """The scan's task: from a tile to its `TileStatistics`."""

    shape: tuple[int, int]  #: of the whole scene
    nodata: Any
    stride: int  #: one pixel in this many enters the moments
    seed: int
    precision: Any
    screen: Screen | None
    seeks_suspects: bool
    thumbnail_grid: ThumbnailGrid | None  #: None if no overview is wanted

    def __call__(self, tile: Tile) -> TileStatistics:
        is_drawn = on_lattice(tile.window, self.stride, self.seed)
        column_ranges = ranges_of(tile.values, COLUMNS)
        screened = Screened(tile.values, tile.mask, {})
        if self.screen is not None:
            ends = column_ranges.low.min(axis=0), column_ranges.high.max(axis=0)
            screened = self.screen(tile.values, tile.mask, ends, is_drawn)
        if screened.values is not tile.values:
            column_ranges = ranges_of(screened.values, COLUMNS)

        presence = self._presence(screened, column_ranges)
        statistics = TileStatistics(
            presence.per_band,
            _count_pixels(tile, screened, presence),
            self._overview_tiles(tile, screened, presence),
        )
        if not (valid := presence.valid).any():
            return statistics

        values = screened.values
        if not presence.per_band.all():
            values = np.where(presence.per_band[:, None, None] > 0, values, values.dtype.type(0))
        if presence.is_empty is None:
            ranges = [ranges_of(values, ROWS), column_ranges]
        else:
            ranges = valid_ranges_of(values, valid)
        lines = {
            (axis, start): describe_lines(values, valid, axis, ranges[axis], self.shape[1 - axis])
            for axis, start in enumerate(tile.corner)
        }
        suspects: SuspectPixels = {}
        if self.screen and self.seeks_suspects:
            screened = screened._replace(values=values)
            suspects = find_suspect_pixels(
                self.screen, screened, valid, ranges[COLUMNS], tile.corner
            )
        is_drawn &= valid
        spectra, places = _spectra_at(values, is_drawn), np.argwhere(is_drawn) + tile.corner
        return statistics._replace(
            low=ranges[COLUMNS].low.min(axis=0),
            high=ranges[COLUMNS].high.max(axis=0),
            lines=lines,
            moments=moments_of(spectra, self.precision),
            pixel_sample=PixelSample.among(places, spectra.T, self.shape[1], self.seed),
            suspect_pixels=suspects,
        )

    def _presence(self, screened: Screened, ranges: Ranges) -> _Presence:
        """The ranges mostly show that there are no gaps, which spares a look at every value."""
        values, mask = screened.values, screened.mask
        if mask is not None and not mask.any():
            return _Presence(np.zeros(len(values), np.int64), mask)
        if (mask is None or mask.all()) and not self._may_have_gaps(ranges):
            return _Presence(np.full(len(values), values[0].size), np.ones(values.shape[1:], bool))
        is_present = measured(values, self.nodata)
        if mask is not None:
            is_present &= mask
        per_band = is_present.sum(axis=(1, 2), dtype=np.int32).astype(np.int64)
        is_empty: Any = ~is_present.any(axis=0) & (True if mask is None else mask)
        is_present[per_band == 0] = True
        return _Presence(per_band, is_present.all(axis=0) & per_band.any(), is_empty)

    def _may_have_gaps(self, ranges: Ranges) -> bool:
        low, high = ranges
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            return True
        if self.nodata is None:
            return False
        return bool(((low <= self.nodata) & (self.nodata <= high)).any())

    def _overview_tiles(
        self, tile: Tile, screened: Screened, presence: _Presence
    ) -> list[OverviewTile]:
        if self.thumbnail_grid is None:
            return []
        status = ({} if tile.mask is None else {MASKED: ~tile.mask}) | screened.left_out
        if presence.is_empty is not None:
            status[NODATA] = presence.is_empty | status.get(NODATA, False)
        if self.screen and screened.values is not tile.values:
            is_changed = (screened.values != tile.values)[self.screen.bands].any(axis=0)
            status[IMPUTED] = presence.valid & is_changed
        status[COUNTED] = presence.valid
        bands_present = int(np.count_nonzero(presence.per_band))
        return [self.thumbnail_grid.overview_tile(tile.values, tile.corner, status, bands_present)]


def _count_pixels(tile: Tile, screened: Screened, presence: _Presence) -> PixelCounts:
    area = tile.window.area
    counts = PixelCounts(area, screened.counts, screened.holes, screened.imputed)
    masked = 0 if tile.mask is None else area - int(tile.mask.sum())
    empty = 0 if presence.is_empty is None else int(np.count_nonzero(presence.is_empty))
    return counts.adding({MASKED: masked, NODATA: empty})


def _spectra_at(tile: NDArray, is_drawn: NDArray) -> NDArray:
    """(band, pixel)."""
    spectra = tile.reshape(len(tile), -1)
    if is_drawn.all():
        return spectra
    # Copy along the memory order; across it is several times slower.
    if spectra.T.flags.c_contiguous:
        return spectra.T[is_drawn.ravel()].T
    return spectra.compress(is_drawn.ravel(), axis=1)
