"""What all truth becomes, and the draw by lot that limits it."""

from typing import NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.scene.lots import lots_of

LABELS, VALUES = "labels", "values"


class TruthMissesError(InputError):
    """None of the truth lies on a pixel of the scene that counts."""


class Samples(NamedTuple):
    places: Array  #: (sample, 2): row and column, in raster order; two points may share a pixel
    answers: Array  #: labels: positions in `names`; values: (sample, value), NaN if unmeasured
    groups: Array  #: shared by samples that must stay on one side of a split
    names: list[str]  #: of the classes, or of the values


class Drawn(NamedTuple):
    """Samples on their way from the tiles."""

    pixels: Array  #: row × width + column
    answers: Array
    groups: Array

    def take(self, which: Array) -> "Drawn":
        return Drawn(*(column[which] for column in self))


def lowest_lots(most: int, seed: int, parts: list[Drawn]) -> Drawn:
    """Up to `most` samples, each pixel as likely as any other, and the same for any tiling."""
    drawn = Drawn(*map(np.concatenate, zip(*parts, strict=True)))
    return drawn.take(np.argsort(lots_of(drawn.pixels, seed), kind="stable")[:most])


def as_samples(drawn: Drawn, width: int, kind: str, names: list[str] | None) -> Samples:
    """Labels are positions in `names` or, without names, the classes' own numbers."""
    pixels, answers, groups = drawn.take(np.argsort(drawn.pixels, kind="stable"))
    if kind == LABELS:
        found, answers = np.unique(answers, return_inverse=True)
        names = [str(label) if names is None else names[label] for label in found]
    places = np.column_stack(np.divmod(pixels, width))
    return Samples(places, answers, np.unique(groups, return_inverse=True)[1], names or [])
