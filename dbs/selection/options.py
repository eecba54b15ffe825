"""What a user asks for, whatever the method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dbs.aliases import BandList, PathOrUrl
from dbs.errors import InputError, check_integer, check_number
from dbs.guides.guide import Guide
from dbs.scene.bands import BandTable, format_bands, parse_bands
from dbs.scene.scene import Scene
from dbs.selection.collection import LACKING, Collection, in_bands_of
from dbs.statistics.overview import FOR_REPORTS, ThumbnailSize


@dataclass(frozen=True, kw_only=True)
class Options:
    seed: int = 0
    sample: float | None = None  #: the share of the file's blocks to read
    screen: bool = True
    excluded: dict[int, str] = field(default_factory=dict)  #: bands not to read: why, by number
    kept: list[int] = field(default_factory=list)  #: numbers of the bands that must be chosen
    avoided: list[int] = field(default_factory=list)  #: of those that count, but are not chosen
    thumbnail: ThumbnailSize = FOR_REPORTS
    checkpoint: PathOrUrl | None = None
    guide: Guide | None = None
    #: Told the position of a scene that cannot be used, which is then left out.
    on_bad_scene: Callable[[int, InputError], None] | None = None
    reference: BandTable | None = None  #: whose numbers these are; by default the first scene's
    left_out: frozenset[int] = frozenset()  #: the positions that `on_bad_scene` has been told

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
        cls,
        scenes: Sequence[Scene],
        exclude: BandList = None,
        keep: BandList = None,
        avoid: BandList = None,
        **others: Any,
    ) -> Self:
        """With the scenes' bands matched, and the lists of bands resolved for them."""
        collection = Collection.of(scenes)
        source, options = collection.reference, cls(**others).leaving_out(collection.misfits)
        unwanted, kept = parse_bands(exclude, source, "exclude"), parse_bands(keep, source, "keep")
        avoided = parse_bands(avoid, source, "avoid")
        if both := sorted((unwanted | avoided) & kept):
            raise InputError(f"Bands {format_bands(both)} are both excluded and kept.")
        for number in sorted(kept):
            if (reason := collection.excluded.get(number, "")).startswith(LACKING):
                raise InputError(f"Band {number} cannot be kept, as it is {reason}.")
        excluded = collection.excluded | dict.fromkeys(unwanted, "excluded on request")
        if all(number in excluded for number in source.numbers):
            lacking = ", or missing from a scene" * (len(scenes) > 1)
            raise InputError(
                f"Every band is excluded or flagged bad{lacking}, so none is left to choose."
            )
        return replace(
            options, excluded=excluded, kept=sorted(kept), avoided=sorted(avoided), reference=source
        )

    def leaving_out(self, errors: Mapping[int, InputError]) -> Self:
        """Without the scenes at these positions. With no `on_bad_scene`, the first is an error."""
        for at, error in errors.items():
            if self.on_bad_scene is None:
                raise error
            self.on_bad_scene(at, error)
        return replace(self, left_out=self.left_out.union(errors))

    def remaining(self, scenes: Sequence[Scene]) -> dict[int, Scene]:
        """Those that are not left out, by position."""
        return {at: scene for at, scene in enumerate(scenes) if at not in self.left_out}

    def source_of(self, scenes: Sequence[Scene]) -> BandTable:
        return self.reference or scenes[0].bands

    @property
    def stated(self) -> dict[str, Any]:
        """`sample` and `screen`, where they are not at their defaults."""
        sample = {} if self.sample is None else {"sample": self.sample}
        return sample | ({} if self.screen else {"screen": False})

    def without_excluded(self, scene: Scene) -> Scene:
        """Its bands that are to be read, in the order and with the numbers of the reference."""
        source = self.source_of([scene])
        needed = np.flatnonzero([number not in self.excluded for number in source.numbers])
        return in_bands_of(source, needed, scene)
