"""A scene that has been read once, and the selection that a user's present wishes give."""

import os
from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from dbs.errors import InputError, check_integer
from dbs.scene.bands import format_bands
from dbs.selection.fitted import AUTO
from dbs.selection.pipeline import fit_as_asked
from dbs.selection.selection import ScoreCurve, score_curve
from dbs.statistics.overview import ThumbnailSize

_THUMBNAIL = ThumbnailSize(side=512, most_bytes=128 * 2**20)
# A longer list is an answer for each sample, and is shown by its keyword.
_MOST_LISTED = 40


class Wishes(NamedTuple):
    k: int
    keep: list[int]
    avoid: list[int]


class Exploration:
    def __init__(self, scene: Any, k: Any, keywords: Mapping[str, Any]) -> None:
        if not isinstance(k, str):
            check_integer("k", k, 1)
        counts = [k] if isinstance(k, str) else []
        self._first = self._fitted = fit_as_asked(scene, counts, keywords, thumbnail=_THUMBNAIL)
        self._keywords = {
            name: _as_code(name, value)
            for name, value in keywords.items()
            if value is not None and name not in ("keep", "avoid", "progress")
        }
        self.statistics = statistics = self._first.statistics
        k = self._first.select(k).k if k == AUTO else k
        self.grant(Wishes(k, statistics.kept, list(statistics.avoided)))

    def grant(self, wishes: Wishes) -> None:
        """With the nearest k that is possible. If that fails, all stays as it was."""
        keep, avoid, fitted = sorted(wishes.keep), sorted(wishes.avoid), self._fitted
        if (keep, avoid) != (fitted.statistics.kept, list(fitted.statistics.avoided)):
            fitted = self._first.wishing(keep, avoid)
        if not (most := fitted.statistics.most_bands):
            raise InputError("Every band would be excluded, so none is left to choose.")
        k = min(max(wishes.k, len(keep)), most)
        self.selection = fitted.select(k)
        self._fitted, self.wishes = fitted, Wishes(k, keep, avoid)

    @property
    def curve(self) -> ScoreCurve:
        """Without a guide it stays as it began, as a new one would take a choice for every k."""
        return (self.selection.guide and score_curve(self.selection)) or self._first.signal_curve

    @property
    def score(self) -> float | None:
        """The selection's own, in the measure of `curve`."""
        if self.selection.guide:
            return dict(zip(self.curve.counts, self.curve.scores, strict=True)).get(self.wishes.k)
        chosen = np.flatnonzero(np.isin(self.statistics.bands.numbers, self.selection.bands))
        return 100 * self.statistics.rebuilt_signal(chosen)

    @property
    def call(self) -> str:
        k, keep, avoid = self.wishes
        lists = {
            name: repr(format_bands(bands))
            for name, bands in (("keep", keep), ("avoid", avoid))
            if bands
        }
        keywords = "".join(f", {name}={code}" for name, code in (self._keywords | lists).items())
        return f"dbs.select_bands(scene, {k}{keywords})"


def _as_code(name: str, value: Any) -> str:
    """An array or a table stands as a variable of its keyword's name."""
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, str | Number | np.generic | range):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, list | tuple | set) and len(value) <= _MOST_LISTED:
        items = [_as_code(name, each) for each in value]
        return name if name in items else f"[{', '.join(items)}]"
    return name
