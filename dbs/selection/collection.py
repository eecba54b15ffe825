"""Scenes that share a selection: whose bands they go by, and which of them do not fit."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.scene.bands import BandTable, same_band_within
from dbs.scene.matching import NO_MATCH, contrast, distances, match_bands
from dbs.scene.scene import Scene, name_scenes

#: The reason for a band that a scene lacks, before its name.
LACKING = "not in"

# A scene fits if it has this share of the reference's bands, and more than a colour picture has.
_LEAST_SHARE, _COLOURS = 0.5, 3


class Collection(NamedTuple):
    reference: BandTable  #: the commonest bands, whose numbers the selection goes by
    misfits: dict[int, InputError]  #: by position among the scenes
    excluded: dict[int, str]  #: why the scenes that fit rule a band out, by number

    @classmethod
    def of(cls, scenes: Sequence[Scene]) -> Self:
        model = _commonest([scene.bands for scene in scenes])
        reference, refused = scenes[model].bands, {}
        lacking: dict[int, str] = {}
        flagged: list[int] = []
        for at, scene in enumerate(scenes):
            positions = _one_to_one(reference, scene.bands)
            is_held, name = positions != NO_MATCH, name_scenes(scenes, [at])
            least = max(_LEAST_SHARE * len(reference), _COLOURS + 1)
            if not is_held.all() and is_held.sum() < least:
                refused[at] = InputError(
                    f"Too few bands of {name} match those of the collection: {is_held.sum()}. "
                    + contrast(reference, scene.bands, name_scenes(scenes, [model]))
                    + " Leave it out, or choose its bands apart."
                )
                continue
            for number in reference.numbers[~is_held].tolist():
                lacking.setdefault(number, f"{LACKING} {name}")
            if scene.bands.good is not None:
                flagged += reference.numbers[is_held & ~scene.bands.good[positions]].tolist()
        reasons = _layers(reference) | dict.fromkeys(flagged, "flagged bad in the source")
        return cls(reference, refused, reasons | lacking)


def misfits(scenes: Sequence[Scene]) -> dict[int, InputError]:
    """By position, the scenes whose bands cannot be pooled with the others'. Reads no pixel."""
    return Collection.of(scenes).misfits if scenes else {}


def in_bands_of(reference: BandTable, needed: NDArray, scene: Scene) -> Scene:
    """The scene's matches for these positions of `reference`, under the reference's numbers."""
    scene = scene.take(match_bands(reference, scene.bands)[needed])
    return replace(scene, bands=replace(scene.bands, numbers=reference.numbers[needed]))


def _commonest(tables: Sequence[BandTable]) -> int:
    """The position of the first of its kind. Of kinds that are as common, the longest wins."""
    anchors: dict[bytes, NDArray] = {}
    kinds = []
    for table in tables:
        numbers, steps = table.numbers.astype(np.int64).tobytes(), None
        if table.has_wavelengths:
            # In whole bands from the first with these numbers, so that drift makes no new kind.
            anchor = anchors.setdefault(numbers, table.wavelength_or_nan)
            apart = (table.wavelength_or_nan - anchor) / (2 * same_band_within(anchor))
            steps = (np.nan_to_num(apart).round() + 0.0).tobytes()  # -0.0 has other bytes.
        kinds.append((numbers, steps))
    counts = Counter(kinds)
    number_sets = [np.sort(table.numbers).astype(np.int64).tobytes() for table in tables]
    # A table without wavelengths backs any that has them and its numbers, and so never beats it.
    unstated = Counter(n for n, t in zip(number_sets, tables, strict=True) if not t.has_wavelengths)

    def merit(at: int) -> tuple[int, int]:
        stated = counts[kinds[at]] if tables[at].has_wavelengths else 0
        return stated + unstated[number_sets[at]], len(tables[at])

    return max(range(len(tables)), key=merit)


def _one_to_one(reference: BandTable, table: BandTable) -> NDArray:
    """As `match_bands`; of several that fall on one band, only the nearest keeps it."""
    positions = match_bands(reference, table)
    nearest_first = np.argsort(distances(reference, table, positions), kind="stable")
    winners = nearest_first[np.unique(positions[nearest_first], return_index=True)[1]]
    return np.where(np.isin(np.arange(len(positions)), winners), positions, NO_MATCH)


def _layers(table: BandTable) -> dict[int, str]:
    """Among bands with wavelengths, one without holds angles, heights or quality flags."""
    is_band = np.isfinite(table.wavelength_or_nan)
    layers = table.numbers[~is_band].tolist() if is_band.sum() > 1 else []
    return dict.fromkeys(layers, "no wavelength")
