"""The `Screen`: rules that judge and impute a pixel by its own values, so tiles change nothing."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.nodata import measured

#: Why a pixel does not count. The first three need no screening.
MASKED, NODATA, INCOMPLETE = "masked", "nodata", "incomplete"
FILL, BLENDED, SATURATED, OUTLYING = SCREENED = "fill", "blended", "saturated", "outlying"

# Impulses reach the ceiling too, but not in this share of the bands and in this many in a row.
_SATURATED_SHARE, _SATURATED_RUN = 0.05, 3


# Beyond these shares of a pixel's bands, in all or in a row, the rest says too little.
_MOST_HOLES, _LONGEST_GAP = 1 / 2, 1 / 4
_PIXELS_TO_LEARN_FROM, _ROUNDS = 5000, 5
_VALUES_PER_BATCH = 2**20


class Fills(NamedTuple):
    """Spectra that repeat over an area, as undeclared fill does."""

    probes: NDArray  #: positions of the bands that are compared
    spectra: NDArray  #: (kind, probe)

    def match(self, stored: NDArray, nodata: Any) -> NDArray:
        """For (band, …) values. A hole in the fill does not hide it."""
        probed = stored[self.probes]
        is_hole = ~measured(probed, nodata)
        same = (probed == each.reshape(-1, *[1] * (stored.ndim - 1)) for each in self.spectra)
        return np.any([(s | is_hole).all(axis=0) & s.any(axis=0) for s in same], axis=0)


class OutlierRule(NamedTuple):
    """Leaves out a handful of pixels, such as glints, so far out that they outweigh the rest."""

    probes: NDArray
    centre: NDArray  #: per probe
    spread: NDArray
    limit: Any

    def distance(self, stored: NDArray, nodata: Any) -> NDArray:
        """How far out most of a pixel's bands lie, so that one bad band moves no pixel."""
        probed = np.moveaxis(stored[self.probes], 0, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            far = (np.abs(probed - self.centre) / self.spread).astype(np.float32)
        return np.sort(np.where(measured(probed, nodata), far, 0))[..., len(self.probes) // 2]


class BlendedEdges(NamedTuple):
    """A pixel is blended if it lies within `width` of nodata or fill, and looks mixed with it."""

    width: Any
    probes: NDArray
    centre: NDArray
    weights: NDArray  #: a matched filter, which gives at most 1 for nearly all unmixed pixels

    def looks_mixed(self, stored: NDArray) -> NDArray:
        with np.errstate(over="ignore", invalid="ignore"):
            score = (np.moveaxis(stored[self.probes], 0, -1) - self.centre) @ self.weights
        return ~(np.abs(score) <= 1)


class Imputer(NamedTuple):
    """A Gaussian model of the spectra; a hole gets its mean, given the pixel's other bands.

    A covariance of whatever pairs exist would not be consistent enough to show each band's noise.
    """

    mean: NDArray
    deviation: NDArray
    precision: NDArray  #: the inverse of the correlation matrix
    low: NDArray  #: per band; imputed values stay within what was seen
    high: NDArray

    @classmethod
    def learnt_from(cls, spectra: NDArray, holes: NDArray) -> "Imputer":
        """By expectation maximisation, from (pixel, band)."""
        step = -(-len(spectra) // _PIXELS_TO_LEARN_FROM)
        spectra, holes = spectra[::step].astype(np.float64), holes[::step]
        known = np.ma.array(spectra, mask=holes)
        mean, low, high = (end(axis=0).filled(0) for end in (known.mean, known.min, known.max))
        deviation = known.std(axis=0).filled(0)
        deviation[deviation == 0] = 1
        scores = np.where(holes, 0, (spectra - mean) / deviation)
        # With few pixels, an exact inverse would only repeat the first guess.
        ridge = 1e-7 if len(scores) >= 4 * len(mean) else 1e-2
        unexplained = np.zeros(len(mean))
        for _ in range(_ROUNDS):
            shift = scores.mean(axis=0)
            mean, scores = mean + shift * deviation, scores - shift
            correlation = scores.T @ scores / len(scores)
            precision = np.linalg.inv(correlation + np.diag(ridge + unexplained))
            scores = _expected(scores, holes, precision)
            unexplained = holes.mean(axis=0) / np.diag(precision)
        return cls(mean, deviation, precision, low, high)

    @property
    def noise(self) -> NDArray:
        """Per band, the variance that an imputed value lacks."""
        return self.deviation**2 / np.diag(self.precision)

    def __call__(self, spectra: NDArray, holes: NDArray, is_exact: NDArray, nodata: Any) -> NDArray:
        """(pixel, band) in its own dtype. Pixels that are not `is_exact` get the bands' means."""
        imputed = np.where(holes, self._stored(self.mean, spectra.dtype, nodata), spectra)
        scores = (imputed[is_exact] - self.mean) / self.deviation
        values = _expected(scores, holes[is_exact], self.precision) * self.deviation + self.mean
        stored = self._stored(values, spectra.dtype, nodata)
        imputed[is_exact] = np.where(holes[is_exact], stored, spectra[is_exact])
        return imputed

    def _stored(self, values: NDArray, dtype: np.dtype[Any], nodata: Any) -> NDArray:
        values = np.clip(values, self.low, self.high)
        stored = (values if dtype.kind == "f" else values.round()).astype(dtype)
        if nodata is None:
            return stored
        # A nodata of 0 may lie amid the data, and would be a hole again.
        beside = np.nextafter(nodata, dtype.type(np.inf)) if dtype.kind == "f" else nodata ^ 1
        return np.where(stored == nodata, beside, stored)


class Screened(NamedTuple):
    values: NDArray  #: with holes imputed; the stored array itself if none was
    mask: NDArray | None
    left_out: dict[str, NDArray]  #: by reason, the (y, x) pixels that the given mask had let in
    holes: Any = 0  #: per band, in pixels that have few enough to be imputed
    imputed: int = 0  #: pixels

    @property
    def counts(self) -> Counter[str]:
        return Counter({why: int(np.count_nonzero(at)) for why, at in self.left_out.items()})


@dataclass(frozen=True, eq=False)
class Screen:
    nodata: Any
    bands: NDArray  #: positions of those that are judged; the others are empty or constant
    fills: Fills | None = None
    blended_edges: BlendedEdges | None = (
        None  #: the one rule that needs neighbours; `edges` turns it into a mask
    )
    ceilings: tuple[float, ...] = ()  #: values at which the sensor saturates
    limits: tuple[float, float] = (-math.inf, math.inf)  #: values at or beyond these are holes
    outliers: OutlierRule | None = None
    imputer: Imputer | None = None

    def has_rules_of(self, other: "Screen") -> bool:
        """Whether both find the same kinds of dirt; estimates of the same thing may differ."""

        def kinds(screen: Screen) -> Any:
            fills = screen.fills and len(screen.fills.spectra)
            rules = (
                screen.blended_edges and int(screen.blended_edges.width),
                screen.ceilings,
                screen.limits,
            )
            return fills, rules, screen.outliers is None, screen.imputer is None

        return kinds(self) == kinds(other)

    def outside(self, stored: NDArray) -> NDArray:
        """The pixels that hold nothing but nodata or fill."""
        is_empty: NDArray = np.all(~measured(stored, self.nodata), axis=0)
        return is_empty | self.fills.match(stored, self.nodata) if self.fills else is_empty

    def __call__(
        self,
        stored: NDArray,
        mask: NDArray | None,
        ranges: tuple[NDArray, NDArray] | None = None,
        wanted: NDArray | None = None,
    ) -> Screened:
        """Judge (band, y, x) values.

        `ranges` are their least and greatest per band, if known. Holes outside the `wanted`
        pixels get only their band's mean, which is many times quicker.
        """
        counted = np.ones(stored.shape[1:], bool) if mask is None else np.array(mask)
        left_out: dict[str, NDArray] = {}

        def leave_out(reason: str, pixels: NDArray) -> None:
            if (pixels := pixels & counted).any():
                left_out[reason] = left_out.get(reason, False) | pixels
                counted[pixels] = False

        if self.fills:
            leave_out(FILL, self.fills.match(stored, self.nodata))
        suspects = self._find_suspects(stored, counted, ranges)
        spectra = np.moveaxis(stored, 0, -1)[suspects][:, self.bands]
        reasons, holes = self._judge(spectra)

        def spread(flags: NDArray) -> NDArray:
            pixels = np.zeros_like(counted)
            pixels[suspects] = flags
            return pixels

        for reason, flags in reasons:
            leave_out(reason, spread(flags))
        if self.outliers:
            leave_out(OUTLYING, self.outliers.distance(stored, self.nodata) > self.outliers.limit)

        per_band, is_holey = np.zeros(len(stored), np.int64), holes.any(axis=1) & counted[suspects]
        per_band[self.bands] = holes.sum(axis=0)
        if self.imputer and is_holey.any():
            is_exact = is_holey if wanted is None else is_holey & wanted[suspects]
            spectra = self.imputer(spectra, holes, is_exact, self.nodata)
            stored = _with_spectra(stored, suspects, self.bands, spectra)
        return Screened(
            stored, counted if left_out else mask, left_out, per_band, int(is_holey.sum())
        )

    def _find_suspects(
        self, stored: NDArray, counted: NDArray, ranges: tuple[NDArray, NDArray] | None
    ) -> NDArray:
        if not len(self.bands) or (
            ranges and not self._may_be_dirty(*(end[self.bands] for end in ranges)).any()
        ):
            return np.zeros_like(counted)
        judged = stored if len(self.bands) == len(stored) else stored[self.bands]
        return counted & self._may_be_dirty(judged.min(axis=0), judged.max(axis=0))

    def _may_be_dirty(self, low: NDArray, high: NDArray) -> NDArray:
        least, greatest = np.array([self.limits[0], min(self.limits[1:] + self.ceilings)])
        is_dirty = ~((low > least) & (high < greatest))
        if self.nodata is not None:
            is_dirty |= (low <= self.nodata) & (self.nodata <= high)
        return is_dirty

    def _judge(self, spectra: NDArray) -> tuple[list[tuple[str, NDArray]], NDArray]:
        """Of (pixel, band): who is left out and why, and the holes of those that could stay."""
        is_saturated = np.zeros(len(spectra), bool)
        for ceiling in self.ceilings:
            is_saturated |= saturated_at(spectra, ceiling)
        is_measured = measured(spectra, self.nodata)
        holes, beyond = ~is_measured, []
        for reason, limit, compare in zip(
            (FILL, SATURATED), self.limits, (np.less_equal, np.greater_equal), strict=True
        ):
            if math.isfinite(limit):
                is_absurd = compare(spectra, np.float64(limit)) & is_measured
                beyond.append((reason, is_absurd.any(axis=1)))
                holes |= is_absurd
        could_stay = can_impute(holes) & ~is_saturated
        is_lost = ~could_stay if self.imputer else holes.any(axis=1)
        holes[~could_stay] = False
        reasons: list[Any] = [
            (NODATA, is_lost & ~is_measured.any(axis=1)),
            (SATURATED, is_saturated),
        ]
        reasons += [(reason, is_lost & flags) for reason, flags in beyond]
        reasons.append((INCOMPLETE, is_lost))
        return reasons, holes


def saturated_at(spectra: NDArray, ceiling: float) -> NDArray:
    """Which of (pixel, band) have many bands at this value."""
    is_at = spectra == np.float64(ceiling)
    enough = is_at.sum(axis=1) >= max(_SATURATED_RUN, _SATURATED_SHARE * spectra.shape[1])
    enough[enough] = has_run(is_at[enough], _SATURATED_RUN)
    return enough


def _with_spectra(stored: NDArray, pixels: NDArray, bands: NDArray, spectra: NDArray) -> NDArray:
    changed = stored.copy("K")
    by_pixel = np.moveaxis(changed, 0, -1)
    if len(bands) < len(stored):
        spectra, judged = by_pixel[pixels], spectra
        spectra[:, bands] = judged
    by_pixel[pixels] = spectra
    return changed


def can_impute(holes: NDArray) -> NDArray:
    """Per row of (pixel, band)."""
    counts, longest = holes.sum(axis=1), int(_LONGEST_GAP * holes.shape[1])
    is_enough = counts < _MOST_HOLES * holes.shape[1]
    doubtful = is_enough & (counts > longest)
    is_enough[doubtful] = ~has_run(holes[doubtful], longest + 1)
    return is_enough


def has_run(flags: NDArray, length: int) -> NDArray:
    """Whether each row is true this many times in a row."""
    sums = np.pad(flags, ((0, 0), (1, 0))).cumsum(axis=1, dtype=np.int16)
    return (sums[:, length:] - sums[:, :-length] == length).any(axis=1)


def _expected(scores: NDArray, holes: NDArray, precision: NDArray) -> NDArray:
    """With z[holes] = −P[holes, holes]⁻¹ P[holes, rest] z[rest], per pixel."""
    scores, counts = np.where(holes, 0, scores), holes.sum(axis=1)
    pull = scores @ precision
    for count in np.unique(counts[counts > 0]):
        pixels = np.flatnonzero(counts == count)
        for batch in np.array_split(pixels, 1 + len(pixels) * count**2 // _VALUES_PER_BATCH):
            rows, bands = batch[:, None], np.nonzero(holes[batch])[1].reshape(-1, count)
            blocks = precision[bands[:, :, None], bands[:, None]]
            scores[rows, bands] = -np.linalg.solve(blocks, pull[rows, bands, None])[..., 0]
    return scores
