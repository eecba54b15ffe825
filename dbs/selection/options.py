"""What a user asks for, whatever the method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dbs.aliases import BandList, PathOrUrl
from dbs.errors import InputError, check_integer, check_number
from dbs.guides.guide import Guide
from dbs.scene.bands import check_same_bands, format_bands, parse_bands
from dbs.scene.scene import Scene


@dataclass(frozen=True, kw_only=True)
class Options:
    seed: int = 0
    sample: float | None = None  #: the share of the file's blocks to read
    screen: bool = True
    excluded: dict[int, str] = field(default_factory=dict)  #: bands not to read: why, by number
    kept: list[int] = field(default_factory=list)  #: numbers of the bands that must be chosen
    checkpoint: PathOrUrl | None = None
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

    @classmethod
    def of(
        cls, scenes: Sequence[Scene], exclude: BandList = None, keep: BandList = None, **others: Any
    ) -> Self:
        """With the lists of bands resolved for these scenes, which must have the same bands."""
        source = scenes[0].bands
        for scene in scenes[1:]:
            check_same_bands(source, scene.bands, "the first scene")
        unwanted, kept = parse_bands(exclude, source, "exclude"), parse_bands(keep, source, "keep")
        if both := sorted(unwanted & kept):
            raise InputError(f"Bands {format_bands(both)} are both excluded and kept.")
        excluded = _excluded_by_source(scenes) | dict.fromkeys(unwanted, "excluded on request")
        if all(number in excluded for number in source.numbers):
            raise InputError("Every band is excluded or flagged bad, so none is left to choose.")
        return cls(excluded=excluded, kept=sorted(kept), **others)

    @property
    def stated(self) -> dict[str, Any]:
        """`sample` and `screen`, where they are not at their defaults."""
        sample = {} if self.sample is None else {"sample": self.sample}
        return sample | ({} if self.screen else {"screen": False})

    def without_excluded(self, scene: Scene) -> Scene:
        return scene.take(np.flatnonzero([n not in self.excluded for n in scene.bands.numbers]))


def _excluded_by_source(scenes: Sequence[Scene]) -> dict[int, str]:
    source = scenes[0].bands
    flagged = {
        int(number): "flagged bad in the source"
        for scene in scenes
        if scene.bands.good is not None
        for number in source.numbers[~scene.bands.good]
    }
    if source.wavelength is None or np.isfinite(source.wavelength).sum() < 2:
        return flagged
    # Such a layer is no band: it holds angles, heights or quality flags.
    layers = source.numbers[~np.isfinite(source.wavelength)].tolist()
    return dict.fromkeys(layers, "no wavelength") | flagged
