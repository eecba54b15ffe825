"""The widget's state. ``widget.js`` draws it, and sets the three traits that a user changes."""

from pathlib import Path
from typing import Any

import anywidget
import numpy as np
import traitlets
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.exploring.exploration import Exploration, Wishes
from dbs.guides.base import MOST_AUTOMATIC_K
from dbs.pages.spectral_axis import SpectralAxis
from dbs.report.pictures import aspect_of, colours_of, false_colour, with_values
from dbs.scene.nodata import measured
from dbs.selection import summary
from dbs.selection.selection import Selection

_HERE = Path(__file__).parent


class Explorer(anywidget.AnyWidget):
    """What `explore` returns."""

    _esm = (_HERE / "widget.js").read_text(encoding="utf-8")
    _css = (_HERE / "widget.css").read_text(encoding="utf-8")

    _wishes = traitlets.Dict().tag(sync=True)
    _shown_band = traitlets.Int(None, allow_none=True).tag(sync=True)
    #: Down and across the picture, from 0 to 1.
    _pointer: Any = traitlets.List().tag(sync=True)

    _bands = traitlets.Dict().tag(sync=True)
    _view = traitlets.Dict().tag(sync=True)
    _picture = traitlets.Dict().tag(sync=True)
    _spectrum = traitlets.Dict().tag(sync=True)

    def __init__(self, exploration: Exploration) -> None:
        self._exploration, statistics = exploration, exploration.statistics
        # The first scene's own bands, with those that are redundant: the red edge may be one.
        scan = statistics.per_scene[0]
        shown = np.flatnonzero([number not in scan.excluded for number in scan.scene.bands.numbers])
        self._table, self._mean = scan.scene.bands.take(shown), scan.moments.mean[shown]
        self._overview = statistics.overview
        self._wavelengths = {
            int(number): None if np.isnan(nm) else float(nm)
            for number, nm in zip(self._table.numbers, self._table.wavelength_or_nan, strict=True)
        }
        self._most_k = min(max(MOST_AUTOMATIC_K, exploration.wishes.k), statistics.most_bands)
        self._answers = 0
        super().__init__(_bands=self._describe_bands())
        self._show_selection()
        self.observe(self._on_wishes, "_wishes")
        self.observe(lambda _: self._show_picture(), "_shown_band")
        self.observe(lambda _: self._show_spectrum(), "_pointer")

    @property
    def selection(self) -> Selection:
        return self._exploration.selection

    @property
    def call(self) -> str:
        """The call that gives `selection`, with ``scene`` for the scene."""
        return self._exploration.call

    def __repr__(self) -> str:
        return f"Explorer({self.selection!r})"

    def _on_wishes(self, change: Any) -> None:
        if (wishes := Wishes(**change["new"])) == self._exploration.wishes:
            return
        try:
            self._exploration.grant(wishes)
        except InputError as error:
            self._show_selection(str(error))
        else:
            self._show_selection()

    def _show_selection(self, problem: str = "") -> None:
        exploration, record = self._exploration, self.selection.to_dict()
        wishes, outcome = exploration.wishes._asdict(), summary.scoring(record)
        self._answers += 1  # So that the view changes, and stops waiting, even if no band does.
        with self.hold_sync():
            self._wishes = wishes
            self._view = wishes | {
                "answer": self._answers,
                "chosen": self.selection.bands,
                "headline": f"{summary.headline(record)}. {outcome or summary.rebuilding(record)}",
                "curve": exploration.curve._asdict() | {"most": max(self._most_k, wishes["k"])},
                "score": exploration.score,
                "call": self.call,
                "problem": problem,
            }
            self._show_picture()

    def _describe_bands(self) -> dict[str, Any]:
        spectrum = self.selection.spectrum
        faults = dict(zip(spectrum["band"], spectrum["fault"], strict=True))
        axis = SpectralAxis.of(self._table.numbers, self._table.wavelength_or_nan)
        order = np.arange(len(axis.x))
        return {
            "numbers": list(self._wavelengths),
            "names": [
                f"{n}" if nm is None else f"{n} · {nm:.0f} nm"
                for n, nm in self._wavelengths.items()
            ],
            "axis": axis.label,
            "along": axis.x.tolist(),
            "is_joined": (~np.isin(order, [0, *axis.gaps(order)])).tolist(),
            "mean": _listed(self._mean),
            "is_sound": [faults[number] is None for number in self._wavelengths],
        }

    def _show_picture(self) -> None:
        if (overview := self._overview) is None:
            return
        wanted = self.selection.bands if self._shown_band is None else [self._shown_band]
        if not (bands := with_values(overview, [b for b in wanted if b in self._wavelengths])):
            return
        three, caption = false_colour(bands, self._wavelengths)
        if three != self._picture.get("bands"):
            self._picture = {
                "bands": three,
                "cells": overview.is_read.shape,
                "aspect": aspect_of(overview),
                "rgba": colours_of(overview, three).tobytes(),
                "caption": f"{caption[0].upper()}{caption[1:]}.",
            }

    def _show_spectrum(self) -> None:
        overview, table = self._overview, self._table
        assert overview is not None
        cells = np.array(overview.is_read.shape)
        y, x = (self._pointer * cells).astype(int).clip(0, cells - 1)
        stored = overview.values[np.isin(overview.bands, table.numbers), y, x]
        is_known = measured(stored, overview.nodata) & overview.is_read[y, x]
        if overview.is_read.shape != overview.shape:  # Dead lines were drawn in from beside it.
            is_known &= ~np.isin(table.numbers, overview.dead_bands)
        values = np.where(is_known, stored * table.scale_or_one + table.offset_or_zero, np.nan)
        caption = "row {}, column {}".format(*overview.pixel_of((y, x)))
        self._spectrum = {
            "values": _listed(values),
            "at": ((np.array([y, x]) + 0.5) / cells).tolist(),
            "caption": caption if is_known.any() else f"{caption}: no value",
        }


def _listed(values: NDArray) -> list[float | None]:
    """JSON has no NaN."""
    return [float(value) if np.isfinite(value) else None for value in values]
