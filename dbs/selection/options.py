"""What a user asks for, whatever the method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.aliases import PathOrUrl
from dbs.errors import InputError, check_integer, check_number
from dbs.guides.guide import Guide
from dbs.scene.bands import BandList, check_same_bands, format_bands, parse_bands
from dbs.scene.scene import Scene
from dbs.statistics.scan import PassOptions


class Candidates(NamedTuple):
    positions: NDArray  #: of the bands to read
    excluded: dict[int, str]  #: why the others are not, by band number
    kept: list[int]  #: numbers of the bands that must be chosen


@dataclass(frozen=True)
class Request:
    seed: int = 0
    exclude: BandList = None
    keep: BandList = None
    checkpoint: PathOrUrl | None = None
    sample: float | None = None
    screen: bool = True
    guide: Guide | None = None
    #: Told the position of a scene that cannot be read, which is then left out.
    on_bad_scene: Callable[[int, InputError], None] | None = None

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0)
        if not isinstance(self.screen, bool | np.bool_):
            raise InputError(f"screen must be True or False, not {self.screen!r}.")
        if self.sample is not None:
            check_number("sample", self.sample)
            if self.sample > 1:
                raise InputError(f"sample is a share, such as 0.05, and cannot be {self.sample!r}.")

    @property
    def pass_options(self) -> PassOptions:
        return PassOptions(int(self.seed), self.sample, bool(self.screen))

    def candidates(self, scenes: Sequence[Scene]) -> Candidates:
        source = scenes[0].bands
        for scene in scenes[1:]:
            check_same_bands(source, scene.bands, "the first scene")
        excluded = {
            int(number): "flagged bad in the source"
            for scene in scenes
            if scene.bands.good is not None
            for number in source.numbers[~scene.bands.good]
        }
        if source.wavelength is not None and np.isfinite(source.wavelength).sum() > 1:
            # Such a layer is no band: it holds angles, heights or quality flags.
            layers = source.numbers[~np.isfinite(source.wavelength)].tolist()
            excluded = dict.fromkeys(layers, "no wavelength") | excluded
        unwanted = parse_bands(self.exclude, source, "exclude")
        kept = parse_bands(self.keep, source, "keep")
        if both := sorted(unwanted & kept):
            raise InputError(f"Bands {format_bands(both)} are both excluded and kept.")
        excluded |= dict.fromkeys(unwanted, "excluded on request")
        positions = np.flatnonzero([number not in excluded for number in source.numbers])
        if not len(positions):
            raise InputError("Every band is excluded or flagged bad, so none is left to choose.")
        return Candidates(positions, excluded, sorted(kept))
