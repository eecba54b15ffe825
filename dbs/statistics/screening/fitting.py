"""From a few windows of a scene to the `Screen` for all of it.

Each kind of dirt has a rule of its own. Distance alone would take the land in a scene of sea.

Fill is a spectrum that repeats at least 12 times, and 8 times as often as any real one. An outlier
is in most bands three times as extreme as 98.5% of the pixels, and counts as one only if such
pixels add over a quarter to the variance. A code in single bands is a hole if it lies further from
the other values than half their range; holes are estimated by a Gaussian model of the spectra.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.nodata import LEAST_PRESENCE, measured
from dbs.statistics.screening import edges
from dbs.statistics.screening.rules import (
    BlendedEdges,
    Fills,
    Imputer,
    OutlierRule,
    Screen,
    can_impute,
    saturated_at,
)

# Fill repeats this often, and this many times as often as real pixels do in a resampled scene.
LEAST_REPEATS, _STANDING_OUT, _MOST_FILLS = 12, 8, 4
# With fewer different spectra or values than these, repeats and extremes are the data itself.
_LEAST_SPECTRA, _LEAST_VALUES = 20, 64
_MOST_SATURATED = 0.9
# A code such as −9999 lies this share of the other values' range beyond them, and recurs...
_CODE_GAP, _CODE_COUNT = 0.5, 3
# ...and any value this many ranges beyond is absurd.
_ABSURD = 3000
#: Up to this share, pixels with holes are simply left out.
SPARE_PIXELS = 0.01


# At most this share of the pixels is a handful; each lies this many times as far out as the rest.
_HANDFUL, _FAR = 0.015, 3
# Together they hold at least this share of what the rest holds of a typical band's variance.
_OUTWEIGHING = 0.25
# A connected area of more pixels than this is a thing: an island, a roof or a cloud.
_LARGEST_SPECK = 150
_LEAST_USUAL_PIXELS, _LEAST_VARYING_BANDS, _PIXELS_FOR_QUANTILES = 200, 5, 8192


_PROBES = 16
# With fewer bands, real pixels too can be equal in all of them.
_LEAST_BANDS_FOR_FLATNESS = 5


class SampleWindow(NamedTuple):
    values: NDArray  #: (band, y, x), as stored
    mask: NDArray | None
    #: Whether it was drawn at random, and not because it holds something unusual.
    is_typical: bool


class FittedScreen(NamedTuple):
    screen: Screen
    valid_share: float  #: of the scene's pixels, those that will count


def fit_screen(
    windows: Sequence[SampleWindow], nodata: Any, area: int, must_impute: bool = False
) -> FittedScreen:
    """The rules for a scene of `area` pixels."""
    seen = _Pixels(windows, nodata)
    screen = Screen(nodata, seen.judged_bands())
    if fills := _find_fills(seen, screen.bands):
        seen.counted &= ~fills.match(seen.spectra, nodata)
        screen = Screen(nodata, seen.judged_bands(), fills)
    if not len(screen.bands):
        return FittedScreen(screen, seen.valid_share())

    screen = replace(screen, blended_edges=_leave_out_blended(seen, screen.bands))
    seen.narrow_to(screen.bands)
    ceilings = _leave_out_saturated(seen)
    limits = _find_limits(seen)
    if any(map(math.isfinite, limits)):
        seen.is_measured &= (seen.spectra > limits[0]) & (seen.spectra < limits[1])
    is_holey = seen.counted & ~seen.is_measured.all(axis=0)
    seen.counted[is_holey] = can_impute(~seen.is_measured[:, is_holey].T)

    probes = probes_among(np.arange(len(screen.bands)))
    probed = np.where(seen.is_measured[probes], seen.spectra[probes], np.nan)
    outliers = find_outlier_rule(probed, seen.counted, seen.is_typical, seen.images, area)
    if outliers:
        seen.counted &= outliers.distance(probed, None) <= outliers.limit
        outliers = outliers._replace(probes=screen.bands[probes[outliers.probes]])
    imputer, holey = None, (is_holey & seen.counted).sum()
    if holey > (0 if must_impute else SPARE_PIXELS * seen.counted.sum()):
        imputer = Imputer.learnt_from(
            *(a.T[seen.counted] for a in (seen.spectra, ~seen.is_measured))
        )
    screen = replace(screen, ceilings=ceilings, limits=limits, outliers=outliers, imputer=imputer)
    return FittedScreen(screen, seen.valid_share())


class Repeats(NamedTuple):
    """The commonest first."""

    spectra: NDArray  #: (kind, probe)
    counts: NDArray
    places: NDArray  #: (kind, 2): the row and column of the first


class _Pixels:
    """The windows' pixels side by side, and which of them no rule has taken yet."""

    def __init__(self, windows: Sequence[SampleWindow], nodata: Any) -> None:
        self.windows = windows
        self.spectra = np.hstack([g.values.reshape(len(g.values), -1) for g in windows])
        self.is_measured = measured(self.spectra, nodata)
        shapes = [g.values.shape[1:] for g in windows]
        self.is_typical = np.repeat([g.is_typical for g in windows], np.prod(shapes, axis=1))
        self.is_unmasked = _joined(
            [np.ones(g.values.shape[1:], bool) if g.mask is None else g.mask for g in windows]
        )
        self.counted = self.is_unmasked & self.is_measured.any(axis=0)

    def images(self, per_pixel: NDArray) -> list[NDArray]:
        shapes = [window.values.shape[1:] for window in self.windows]
        parts = np.split(per_pixel, np.prod(shapes, axis=1).cumsum()[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def some(self, count: int) -> NDArray:
        """The positions of about this many living pixels, from all over."""
        counted = np.flatnonzero(self.counted)
        return counted[
            np.unique(np.linspace(0, len(counted) - 1, min(count, len(counted))).astype(int))
        ]

    def judged_bands(self) -> NDArray:
        """Those that are neither mostly empty nor constant."""
        pixels = self.some(2048)
        known = np.ma.array(
            self.spectra[:, pixels].astype(np.float64), mask=~self.is_measured[:, pixels]
        )
        if not (present := known.count(axis=1)).any():
            return np.zeros(0, int)
        is_full = present >= LEAST_PRESENCE * np.median(present[present > 0])
        return np.flatnonzero(is_full & (known.min(axis=1) < known.max(axis=1)).filled(False))

    def narrow_to(self, bands: NDArray) -> None:
        if len(bands) < len(self.spectra):
            self.spectra, self.is_measured = self.spectra[bands], self.is_measured[bands]

    def valid_share(self) -> float:
        return float(self.counted[self.is_typical].mean())


def _joined(images: Sequence[NDArray]) -> NDArray:
    return np.concatenate([image.ravel() for image in images])


def _find_fills(seen: _Pixels, bands: NDArray) -> Fills | None:
    if not seen.counted.any():
        return None
    # No band varies where the windows met nothing but fill.
    probes = probes_among(bands if len(bands) else np.flatnonzero(seen.is_measured.any(axis=1)))
    is_whole = seen.counted & seen.is_measured[probes].all(axis=0)
    parts = [
        find_repeats(window.values, valid, probes)
        for window, valid in zip(seen.windows, seen.images(is_whole), strict=True)
    ]
    repeats = count_repeats(*map(np.concatenate, zip(*parts, strict=True)))
    spectra, counts = repeats.spectra, repeats.counts
    usual = counts[_MOST_FILLS] if len(counts) > _MOST_FILLS else 0
    is_fill = counts >= max(LEAST_REPEATS, _STANDING_OUT * usual)
    if not is_fill.any():
        return None
    fills = Fills(probes, spectra[is_fill])
    rest = seen.spectra[probes][:, is_whole & ~fills.match(seen.spectra, None)]
    rest = rest[:, :: 1 + rest.shape[1] // 4096]
    kinds = np.unique(rest, axis=1).shape[1]
    is_painted = kinds < _LEAST_SPECTRA and rest.shape[1] > 4 * kinds
    return None if is_painted else fills


def _leave_out_blended(seen: _Pixels, bands: NDArray) -> BlendedEdges | None:
    outside = seen.images(~seen.counted & (seen.is_unmasked | ~seen.is_measured.any(axis=0)))
    if not any(image.any() for image in outside):
        return None
    probes = probes_among(bands)
    probed = np.where(seen.is_measured[probes] & seen.counted, seen.spectra[probes], np.nan)
    images = [np.array(image) for image in zip(*map(seen.images, probed), strict=True)]
    if blended_edges := edges.find_blended_edges(outside, images, probes):
        is_near = _joined([edges.near(image, blended_edges.width) for image in outside])
        seen.counted &= ~(is_near & blended_edges.looks_mixed(seen.spectra))
    return blended_edges


def _leave_out_saturated(seen: _Pixels) -> tuple[float, ...]:
    if len(np.unique(seen.spectra[:, seen.some(256)])) < _LEAST_VALUES:
        return ()
    dtype, peaks = seen.spectra.dtype, _extremes(seen)[1]
    # The dtype's own ceiling is a rule before any pixel is seen at it, which saves a second pass.
    ceilings = {float(np.iinfo(dtype).max)} if dtype.kind in "iu" else set()
    for _ in range(2):  # Two spectrometers may each have their own.
        ceiling = float(peaks[seen.counted].max())
        is_saturated = seen.counted & (peaks == ceiling)
        is_saturated[is_saturated] = saturated_at(seen.spectra.T[is_saturated], ceiling)
        if not is_saturated.any():
            break
        if is_saturated.sum() > _MOST_SATURATED * seen.counted.sum():
            ceilings.discard(ceiling)  # Then it is those bands that are at fault.
            break
        ceilings.add(ceiling)
        seen.counted &= ~is_saturated
    return tuple(sorted(ceilings))


def _find_limits(seen: _Pixels) -> tuple[float, float]:
    counted, (troughs, peaks) = np.flatnonzero(seen.counted), _extremes(seen)
    unusual = counted[np.r_[np.argsort(troughs[counted])[:64], np.argsort(peaks[counted])[-64:]]]
    pixels = np.union1d(seen.some(1024), unusual)
    values, counts = np.unique(
        seen.spectra[:, pixels][seen.is_measured[:, pixels]], return_counts=True
    )
    if len(values) < _LEAST_VALUES:
        return -math.inf, math.inf
    values = values.astype(np.float64)
    return -_upper_limit(-values[::-1], counts[::-1]), _upper_limit(values, counts)


def _upper_limit(values: NDArray, counts: NDArray) -> float:
    """From the distinct values, rising."""
    low, high = values[len(values) // 4], values[-len(values) // 4]
    absurd = high + _ABSURD * (high - low)
    # Rounded, so that a second fit agrees with the first.
    limit = 2.0 ** math.floor(math.log2(absurd)) if 2 * abs(high) < absurd else absurd
    if values[-1] < limit:
        limit = math.inf
    sane = np.flatnonzero((values < limit) & (values > low - _ABSURD * (high - low)))
    values, counts = values[sane], counts[sane]
    extent = values[-3] - values[2]
    for at in (-2, -1):
        if values[at] - values[at - 1] > _CODE_GAP * extent and counts[at] >= _CODE_COUNT:
            return float(values[at])
    return limit


def _extremes(seen: _Pixels) -> tuple[NDArray, NDArray]:
    """Each pixel's least and greatest measured value."""
    low = high = seen.spectra
    if not seen.is_measured.all():
        limits = (np.finfo if low.dtype.kind == "f" else np.iinfo)(low.dtype)
        low, high = (np.where(seen.is_measured, low, end) for end in (limits.max, limits.min))
    return low.min(axis=0), high.max(axis=0)


def find_outlier_rule(
    probed: NDArray,
    counted: NDArray,
    is_typical: NDArray,
    images: Callable[[NDArray], list[NDArray]],
    area: int,
) -> OutlierRule | None:
    """From (probe, pixel), NaN at holes; `images` lays a value per pixel out in space."""
    # A typical pixel stands for many; one that was sought out, only for itself.
    weights = np.where(is_typical, area / is_typical.sum(), 1)
    usual = np.flatnonzero(counted & is_typical)
    usual = usual if len(usual) >= _LEAST_USUAL_PIXELS else np.flatnonzero(counted)
    if len(usual) < _LEAST_USUAL_PIXELS:
        return None
    some = probed[:, usual[:: 1 + len(usual) // _PIXELS_FOR_QUANTILES]]
    probes = np.flatnonzero(np.isfinite(some).any(axis=1))
    low, centre, high = np.nanquantile(some[probes], [_HANDFUL, 0.5, 1 - _HANDFUL], axis=1)
    if (varies := high > low).sum() < _LEAST_VARYING_BANDS:
        return None
    outliers = OutlierRule(probes[varies], centre[varies], (high - low)[varies], None)
    distance = np.where(counted, outliers.distance(probed, None), 0).astype(np.float64)
    limit = _FAR * float(np.quantile(distance[usual], 1 - _HANDFUL))
    if not 0 < limit < distance.max():
        return None
    for image in images(distance):
        limit = max(limit, _FAR * _level_of_things(image, image > limit))
    energy, is_out = weights * distance**2, distance > limit
    outweighs = energy[is_out].sum() > _OUTWEIGHING * energy[~is_out].sum()
    return outliers._replace(limit=limit) if outweighs else None


def _level_of_things(distance: NDArray, is_far: NDArray) -> float:
    if is_far.sum() <= _LARGEST_SPECK:
        return 0
    from scipy import ndimage

    labels = ndimage.label(is_far)[0]
    is_thing = is_far & (np.bincount(labels.ravel())[labels] > _LARGEST_SPECK)
    return float(np.quantile(distance[is_thing], 1 - _HANDFUL)) if is_thing.any() else 0


def probes_among(bands: NDArray) -> NDArray:
    """A few evenly spaced ones, which tell pixels apart as well as all do."""
    return bands[np.unique(np.linspace(0, len(bands) - 1, min(_PROBES, len(bands))).astype(int))]


def find_repeats(stored: NDArray, valid: NDArray, probes: NDArray) -> Repeats:
    """Count the valid pixels that equal the next in their row or column, or are flat."""
    first = np.ascontiguousarray(stored[probes[len(probes) // 2]])
    repeated = []
    for down, right in ((0, 1), (1, 0)):
        height, width = first.shape[0] - down, first.shape[1] - right
        is_same = (first[:height, :width] == first[down:, right:]) & valid[:height, :width]
        rows, columns = np.nonzero(is_same & valid[down:, right:])
        for band in probes:
            keep = stored[band, rows, columns] == stored[band, rows + down, columns + right]
            rows, columns = rows[keep], columns[keep]
        repeated.append(rows * first.shape[1] + columns)
    if len(probes) >= _LEAST_BANDS_FOR_FLATNESS:
        rows, columns = np.nonzero((first == stored[probes[0]]) & valid)
        is_flat = (stored[probes[:, None], rows, columns] == first[rows, columns]).all(axis=0)
        repeated.append((rows * first.shape[1] + columns)[is_flat])
    is_repeated = np.zeros(first.size, bool)
    is_repeated[np.concatenate(repeated)] = True
    places = np.argwhere(is_repeated.reshape(first.shape))
    return count_repeats(stored[probes[:, None], *places.T].T, np.ones(len(places), int), places)


def count_repeats(spectra: NDArray, counts: NDArray, places: NDArray) -> Repeats:
    """Sum the counts of equal spectra."""
    # Compared as bytes, which is many times quicker; adding 0 makes −0 and 0 the same.
    rows = np.ascontiguousarray(spectra + 0).view(f"V{spectra.shape[1] * spectra.itemsize}")
    _, firsts, kinds = np.unique(rows.ravel(), return_index=True, return_inverse=True)
    totals = np.bincount(kinds, counts, len(firsts)).astype(int)
    order = np.argsort(-totals, kind="stable")
    return Repeats(spectra[firsts[order]], totals[order], places[firsts[order]])
