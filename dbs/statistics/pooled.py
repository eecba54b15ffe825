"""What every method starts from: the usable bands of all scenes, their statistics and scaling."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.scene.band_attributes import looks_scaled
from dbs.scene.bands import BandTable
from dbs.scene.nodata import measured
from dbs.scene.tiles import Tile
from dbs.statistics.detail import Detail
from dbs.statistics.faults import NeighbourDifferences, find_faults, has_many_holes, worst_half
from dbs.statistics.overview import Overview
from dbs.statistics.regression import (
    ClearPixels,
    correlation_of,
    estimate_noise,
    find_clear_pixels,
    find_copies,
    find_derived,
    mean_square_differences,
)
from dbs.statistics.scan import SceneStatistics
from dbs.statistics.screening.rules import (
    BLENDED,
    FILL,
    INCOMPLETE,
    MASKED,
    NODATA,
    OUTLYING,
    SATURATED,
    SCREENED,
    Screen,
)
from dbs.statistics.tile_statistics import Moments

COPY, COMPUTED = "copy of band", "computed from other bands"
#: How the reason starts for a band that adds nothing to the others, though its values are sound.
REDUNDANT = (COPY, COMPUTED)


#: To follow a number of pixels.
DESCRIPTIONS = {
    MASKED: "masked",
    NODATA: "of nodata",
    INCOMPLETE: "that lack bands",
    FILL: "of undeclared fill",
    BLENDED: "blended with nodata at an edge",
    SATURATED: "saturated",
    OUTLYING: "so far out that they outweigh the rest",
}

# Of the variance of the median band. With few bands or pixels, one band may rightly do as much.
_ALL_REBUILT, _LEAST_BANDS, _LEAST_PIXELS = 0.9995, 8, 30
_VALUES_AT_A_TIME = 2**16
_PIXELS_FOR_CLOUDS = 2**15


class ScaledTile(NamedTuple):
    values: NDArray  #: Y as (band, y, x), in [0, 1]; finite but meaningless where not valid
    valid: NDArray  #: (y, x)
    corner: tuple[int, int]


@dataclass(frozen=True)
class Normaliser:
    """Turns stored values into the usable bands, scaled to [0, 1] by one global range."""

    positions: NDArray  #: of the usable bands among the stored ones
    nodata: Any
    scale: NDArray  #: scaled value = stored value × scale + offset
    offset: NDArray
    screen: Screen | None = None

    def __call__(self, tile: Tile, dtype: Any) -> ScaledTile:
        stored, mask = tile.values, tile.mask
        if self.screen is not None:
            screened = self.screen(stored, mask)
            stored, mask = screened.values, screened.mask
        if len(self.positions) < len(stored):
            stored = stored[self.positions]
        valid = np.asarray(measured(stored, self.nodata).all(axis=0))
        if mask is not None:
            valid &= mask
        if not valid.all():
            stored = np.where(valid, stored, 0)
        scaled = np.empty(stored.shape, dtype)
        for some, scale, offset in self._few_bands_at_a_time(stored):
            np.add(stored[some] * scale, offset, out=scaled[some], casting="same_kind")
        return ScaledTile(scaled, valid, tile.corner)

    def to_stored(self, scaled: NDArray, *, is_difference: bool = False) -> NDArray:
        """Undo the scaling; a difference of two values takes no offset."""
        stored = np.empty_like(scaled)
        for some, scale, offset in self._few_bands_at_a_time(scaled):
            shifted = scaled[some] if is_difference else scaled[some] - offset
            np.divide(shifted, scale, out=stored[some], casting="same_kind")
        return stored

    def _few_bands_at_a_time(self, tile: NDArray) -> Iterator[tuple[slice, NDArray, NDArray]]:
        """So that working in float64, which a large offset needs, takes little memory."""
        count = max(1, _VALUES_AT_A_TIME // max(1, tile[0].size))
        for start in range(0, len(tile), count):
            some = slice(start, start + count)
            yield some, self.scale[some, None, None], self.offset[some, None, None]


@dataclass(frozen=True)
class Statistics:
    source: BandTable  #: every band of the scene
    positions: NDArray  #: of the usable bands in `source`; all statistics are of these
    moments: Moments  #: of physical values
    excluded: dict[int, str]  #: the reason, by band number
    kept: list[int]  #: numbers of the bands that must be chosen, usable or not
    per_scene: list[SceneStatistics]
    seed: int
    used: Sequence[int]  #: the positions of `per_scene` among the scenes that were given
    avoided: Sequence[int] = ()  #: numbers of the bands that count, but must not be chosen

    @classmethod
    def of(
        cls,
        source: BandTable,
        scans: Sequence[SceneStatistics | None],
        excluded: dict[int, str],
        kept: list[int],
        seed: int,
    ) -> Self:
        """Pool the scenes over the bands that all can use, less those computed from others."""
        if not (per_scene := [scan for scan in scans if scan is not None]):
            raise InputError("No scene of the collection can be used.")
        per_scene[1:] = [replace(scan, overview=None) for scan in per_scene[1:]]
        for scan in per_scene:
            excluded = scan.excluded | excluded
        numbers = np.array([n for n in source.numbers if n not in excluded])
        if not len(numbers):
            raise InputError("No band is usable in every scene.")
        moments = reduce(
            Moments.merged, (s.moments.take(_places(s.scene.bands, numbers)) for s in per_scene)
        )
        redundant = _find_redundant(moments, numbers, source.scale_or_one[_places(source, numbers)])
        usable = np.flatnonzero([number not in redundant for number in numbers])
        return cls(
            source=source,
            positions=_places(source, numbers[usable]),
            moments=moments.take(usable),
            excluded=excluded | redundant,
            kept=kept,
            per_scene=per_scene,
            seed=seed,
            used=[at for at, scan in enumerate(scans) if scan is not None],
        )

    @property
    def overview(self) -> Overview | None:
        """Of the first scene. A table has none, nor has an older checkpoint."""
        first = self.per_scene[0].overview
        return None if first is None else first._replace(scenes=len(self.per_scene))

    @cached_property
    def bands(self) -> BandTable:
        return self.source.take(self.positions)

    @cached_property
    def kept_positions(self) -> NDArray:
        """Of the kept bands that are usable, among the usable ones."""
        return _places(self.bands, np.array(self.kept))

    @cached_property
    def avoided_positions(self) -> NDArray:
        return _places(self.bands, np.array(self.avoided))

    @property
    def most_bands(self) -> int:
        """That can be chosen."""
        return len(self.bands) - len(self.avoided_positions) + len(self.kept_unusable)

    def release_pixels(self) -> None:
        """Once nothing more is read, so that what holds these statistics holds no scene."""
        self.per_scene[:] = [
            replace(scan, scene=scan.scene.without_pixels(), screen=None) for scan in self.per_scene
        ]

    @property
    def kept_unusable(self) -> list[int]:
        return [number for number in self.kept if number in self.excluded]

    @cached_property
    def covariance(self) -> NDArray:
        return self.moments.scatter / self.moments.pixels

    @cached_property
    def noise(self) -> NDArray:
        """Variance per band."""
        return estimate_noise(self.covariance, self.moments.pixels)

    @cached_property
    def dead_lines(self) -> NDArray:
        """Per band, over all scenes."""
        counts = [s.dead_lines[_places(s.scene.bands, self.bands.numbers)] for s in self.per_scene]
        return np.sum(counts, axis=0)

    @cached_property
    def is_holey(self) -> NDArray:
        """Per band, whether it lacks far more values than most bands do, in any scene."""
        return np.any(
            [
                has_many_holes(scan.pixel_counts.holes, scan.scene)[
                    _places(scan.scene.bands, self.bands.numbers)
                ]
                for scan in self.per_scene
            ],
            axis=0,
        )

    @cached_property
    def pixel_counts(self) -> dict[str, Any]:
        """As a saved selection states them."""
        pixel_counts = [scan.pixel_counts for scan in self.per_scene]
        return {
            "used": int(self.moments.pixels),
            "mended": sum(each.imputed for each in pixel_counts),
            "left_out": dict(
                sum((each.left_out for each in pixel_counts), Counter()).most_common()
            ),
        } | ({"is_table": True} if self.per_scene[0].scene.is_table else {})

    def every_fault(self, differences: NeighbourDifferences) -> dict[int, str]:
        """Reasons by position, the mildest first."""
        variance, noise = np.array([np.diag(self.covariance), self.noise]) / self.value_range**2
        return find_faults(differences, self.dead_lines, self.is_holey, variance, noise)

    def faults(self, differences: NeighbourDifferences) -> dict[int, str]:
        """Those of `every_fault` that a method avoids."""
        return worst_half(self.every_fault(differences), len(self.bands))

    def sampled_spectra(self) -> NDArray:
        """Of all scenes, each in proportion to its valid pixels."""
        return np.vstack(list(self._in_proportion(range(len(self.per_scene)))))

    def _in_proportion(self, positions: Iterable[int], limit: float = np.inf) -> Iterator[NDArray]:
        scans = [self.per_scene[at] for at in positions]
        most = max(scan.moments.pixels for scan in scans)
        counts = np.array([len(s.pixel_sample.keys) * s.moments.pixels / most for s in scans])
        counts *= min(1, limit / max(1, counts.sum()))
        for scan, count in zip(scans, counts, strict=True):
            yield self.sampled_in(scan)[: round(count)].copy()

    @cached_property
    def detail(self) -> Detail:
        """Its positions are those in `per_scene`."""
        numbers = self.bands.numbers
        return Detail.of([s.moments.take(_places(s.scene.bands, numbers)) for s in self.per_scene])

    @cached_property
    def _clear_pixels(self) -> ClearPixels | None:
        steps = self.detail.steps
        pairs = zip(self._in_proportion(steps, _PIXELS_FOR_CLOUDS), steps.values(), strict=True)
        spectra = np.vstack([each * self.value_range - step for each, step in pairs])
        return find_clear_pixels(spectra, self.detail.levelled_covariance)

    def least_rebuilt_signal(self, chosen: NDArray) -> float:
        """Of the whole scene, or of the ground beneath a cloud if that is less."""
        whole, clear = self.rebuilt_signal(chosen), self._clear_pixels
        return whole if clear is None else min(whole, clear.rebuilt_signal(chosen))

    def rebuilt_signal(self, chosen: NDArray) -> float:
        return self.detail.rebuilt_signal(chosen)

    @cached_property
    def gram(self) -> NDArray:
        """YᵀY over the valid pixels, for Y scaled to [0, 1]."""
        mean = self.scaled(self.moments.mean)
        return self.moments.scatter / self.value_range**2 + self.moments.pixels * np.outer(
            mean, mean
        )

    @cached_property
    def distances(self) -> NDArray:
        """Between the band images of the scaled Y."""
        squares = mean_square_differences(self.moments.mean, self.covariance)
        return np.sqrt(np.maximum(squares, 0) * self.moments.pixels) / self.value_range

    def normaliser(self, scan: SceneStatistics) -> Normaliser:
        """Scales one scene by the range that the usable bands have over all scenes."""
        table = scan.scene.bands
        places = _places(table, self.bands.numbers)
        scale = table.scale_or_one[places] / self.value_range
        offset = self.scaled(table.offset_or_zero[places])
        return Normaliser(places, scan.scene.nodata, scale, offset, scan.screen)

    def sampled_in(self, scan: SceneStatistics) -> NDArray:
        """One scene's, as scaled (pixel, band), in random order."""
        normaliser = self.normaliser(scan)
        stored = scan.pixel_sample.spectra.reshape(-1, len(scan.scene.bands))
        return stored[:, normaliser.positions] * normaliser.scale + normaliser.offset

    def scaled_mean(self, scan: SceneStatistics) -> NDArray:
        """One scene's mean spectrum."""
        return self.scaled(scan.moments.mean[_places(scan.scene.bands, self.bands.numbers)])

    def scaled(self, physical: NDArray) -> NDArray:
        return (physical - self.moments.low.min()) / self.value_range

    @property
    def value_range(self) -> float:
        """From the lowest physical value of any usable band to the highest."""
        return float(self.moments.high.max() - self.moments.low.min())


def _places(table: BandTable, numbers: NDArray) -> NDArray:
    return np.flatnonzero(np.isin(table.numbers, numbers))


def _find_redundant(moments: Moments, numbers: NDArray, scales: NDArray) -> dict[int, str]:
    """Reasons by band number."""
    covariance = moments.scatter / moments.pixels
    copies = find_copies(moments.mean, covariance)
    reasons = {int(numbers[at]): f"{COPY} {numbers[first]}" for at, first in copies.items()}
    rest = np.setdiff1d(np.arange(len(numbers)), list(copies))
    derived = rest[find_derived(covariance[np.ix_(rest, rest)], moments.pixels, scales[rest])]
    return reasons | {int(numbers[at]): COMPUTED for at in derived}


def issue_data_warnings(statistics: Statistics, *, is_screened: bool) -> None:
    """What a user must hear of before trusting a selection: pixels left out, absurd outcomes."""
    counts = statistics.pixel_counts
    left_out, used = counts["left_out"], counts["used"]
    told = [why for why in left_out if why in SCREENED]
    if loses_most := left_out.get(INCOMPLETE, 0) > used:
        told.append(INCOMPLETE)
    if told:
        unit = "samples" if counts.get("is_table") else "pixels"
        listed = ", ".join(f"{left_out[why]:,} {DESCRIPTIONS[why]}" for why in told)
        mends = ["`screen=False` counts them"] * (told != [INCOMPLETE])
        mends += [f"excluding the bands with gaps keeps more {unit}"] * loses_most
        warn(
            f"Left out of the statistics, of {used + sum(left_out.values()):,} {unit}: {listed}. "
            f"Outputs keep the source's values; {', and '.join(mends)}."
        )
    if symptom := _absurdity(statistics):
        cure = "" if is_screened else ", drop `screen=False`"
        warn(
            f"{symptom}, which no real spectrum does. The likely cause is fill or a few extreme "
            "pixels that outweigh the rest, a wrong band axis, or bands that were resampled from "
            f"fewer. Give `nodata=` or `mask=`{cure}, or check the axes with 'dbs info'."
        )
    # Values that are still a file's own have been through no arithmetic.
    computed = [scan for scan in statistics.per_scene if scan.scene.is_masked]
    if any(looks_scaled(scan.pixel_sample.spectra, scan.scene.bands) for scan in computed):
        warn(
            "The scene's values look as if its scale had been applied already, as by arithmetic "
            "that keeps attributes. If so, drop scale_factor and add_offset, or they apply twice."
        )


def _absurdity(statistics: Statistics) -> str | None:
    redundant = sum(why.startswith(REDUNDANT) for why in statistics.excluded.values())
    count = redundant + len(statistics.bands)
    if count < _LEAST_BANDS or statistics.moments.pixels < _LEAST_PIXELS:
        return None
    if redundant > count / 2:
        return f"{redundant} of {count} bands are copies or combinations of others"
    if np.median(correlation_of(statistics.covariance) ** 2, axis=1).max() >= _ALL_REBUILT:
        return "One band rebuilds nearly all the others"
    return None
