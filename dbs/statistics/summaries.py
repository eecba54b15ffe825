"""What the pass learns from one tile, as values that merge across tiles."""

import operator
from collections import Counter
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
from dbs.statistics.overview import COUNTED, MENDED, Glimpse, Lattice
from dbs.statistics.sampling import Specimens, merge_specimens, on_lattice
from dbs.statistics.screening.leads import Leads, find_leads, merge_leads
from dbs.statistics.screening.rules import INCOMPLETE, MASKED, NODATA, Screen, Screened


class Census(NamedTuple):
    """What became of the pixels that were read."""

    pixels: int
    left_out: Counter[str]  #: by reason
    holes: Any  #: per band, in pixels that have few
    mended: int  #: pixels

    def merged(self, other: "Census") -> "Census":
        return Census(*map(operator.add, self, other))

    def completed(self, valid: int) -> "Census":
        """A pixel that is neither valid nor left out for a reason lacks some band."""
        rest = self.pixels - valid - self.left_out.total()
        return self._replace(left_out=self.left_out + Counter({INCOMPLETE: rest}))


class Content(NamedTuple):
    """Of valid pixels; meaningless in bands with no values."""

    low: Array
    high: Array
    lines: lines.LineTable
    moments: Moments  #: of those on the lattice
    specimens: Specimens
    leads: Leads


class Summary(NamedTuple):
    """A part of a scene. A pixel is valid if it has a value in every band that has any."""

    present: Array  #: measured values per band
    census: Census
    content: Content | None  #: None without a valid pixel
    glimpses: list[Glimpse]


@dataclass(frozen=True)
class Summariser:
    shape: tuple[int, int]  #: of the whole scene
    nodata: Any
    stride: int  #: one pixel in this many enters the moments
    seed: int
    precision: Any
    screen: Screen | None
    seeks_leads: bool
    lattice: Lattice | None  #: None if no overview is wanted

    def __call__(self, tile: Array, mask: Array | None, corner: tuple[int, int]) -> Summary:
        is_drawn = on_lattice(Window.at(corner, tile.shape[1:]), self.stride, self.seed)
        ranges, area = [lines.ranges_of(tile, COLUMNS)], is_drawn.size
        screened = Screened(tile, mask, {})
        if self.screen is not None:
            ends = ranges[0][0].min(axis=0), ranges[0][1].max(axis=0)
            screened = self.screen(tile, mask, ends, is_drawn)
        left_out = screened.counts + Counter(
            {MASKED: 0 if mask is None else area - int(mask.sum())}
        )
        census = Census(area, left_out, screened.holes, screened.mended)
        if screened.values is not tile:
            ranges = [lines.ranges_of(screened.values, COLUMNS)]
        fates = ({} if mask is None else {MASKED: ~mask}) | screened.left_out
        stored, tile, mask = tile, screened.values, screened.mask

        def summary(present: Array, content: Content | None) -> Summary:
            if self.lattice is None:
                return Summary(present, census, content, [])
            glimpse = self.lattice.glimpse(stored, corner, fates, int(np.count_nonzero(present)))
            return Summary(present, census, content, [glimpse])

        present, valid = np.full(len(tile), area), np.ones(tile.shape[1:], bool)
        if mask is not None and not mask.any():
            return summary(0 * present, None)
        if (mask is not None and not mask.all()) or self._may_have_gaps(*ranges[0]):
            present, valid, is_empty = self._find_gaps(tile, mask)
            census.left_out[NODATA] += int(np.count_nonzero(is_empty))
            fates[NODATA] = is_empty | fates.get(NODATA, False)
            if not valid.any():
                return summary(present, None)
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
        is_drawn &= valid
        spectra = _spectra_at(tile, is_drawn)
        places = np.argwhere(is_drawn) + corner
        low, high = ranges[COLUMNS]
        content = Content(
            low.min(axis=0),
            high.max(axis=0),
            table,
            moments_of(spectra, self.precision),
            Specimens.among(places, spectra.T, self.shape[1], self.seed),
            find_leads(self.screen, screened._replace(values=tile), valid, (low, high), corner)
            if self.screen and self.seeks_leads
            else {},
        )
        if self.lattice and self.screen and screened.values is not stored:
            fates[MENDED] = valid & (screened.values != stored)[self.screen.bands].any(axis=0)
        fates[COUNTED] = valid
        return summary(present, content)

    def _may_have_gaps(self, low: Array, high: Array) -> bool:
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            return True
        return self.nodata is not None and bool(
            ((low <= self.nodata) & (self.nodata <= high)).any()
        )

    def _find_gaps(self, tile: Array, mask: Array | None) -> tuple[Array, Array, Array]:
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
    census = reduce(Census.merged, (part.census for part in parts))
    glimpses = [glimpse for part in parts for glimpse in part.glimpses]
    # A part that lacks a band which another part has holds no valid pixel after all.
    contents = [
        p.content for p in parts if p.content and np.array_equal(p.present > 0, present > 0)
    ]
    if not contents:
        return Summary(present, census, None, glimpses)
    lows, highs, tables, moments, specimens, leads = map(list, zip(*contents, strict=True))
    content = Content(
        np.min(lows, axis=0),
        np.max(highs, axis=0),
        lines.merge_tables(tables),
        reduce(Moments.merged, moments),
        merge_specimens(specimens),
        merge_leads(leads),
    )
    return Summary(present, census, content, glimpses)


def _spectra_at(tile: Array, is_drawn: Array) -> Array:
    """(band, pixel)."""
    spectra = tile.reshape(len(tile), -1)
    if is_drawn.all():
        return spectra
    # Copy along the memory order; across it is several times slower.
    if spectra.T.flags.c_contiguous:
        return spectra.T[is_drawn.ravel()].T
    return spectra.compress(is_drawn.ravel(), axis=1)
