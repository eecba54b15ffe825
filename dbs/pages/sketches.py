"""The small charts of the notebook cards, which need no matplotlib. `sketch.html` draws them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dbs.pages.spectral_axis import SpectralAxis

_Record = Mapping[str, Any]

_CHOSEN, _SECOND = "#D55E00", "#0072B2"
_MOST_TICKS = 6


class Mark(NamedTuple):
    x: float
    y: float
    colour: str
    radius: float
    title: str


class Sketch(NamedTuple):
    """Places are in per cent of its width and height, from the top left."""

    caption: str
    x_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: list[list[tuple[float, float]]]
    marks: list[Mark]
    #: Text by colour, for the marks.
    legend: dict[str, str]
    #: (x, bottom, top)
    bars: Sequence[tuple[float, float, float]] = ()


class _Axis(NamedTuple):
    low: float
    high: float

    def place(self, value: float) -> float:
        span = self.high - self.low
        return round(float(100 * (value - self.low) / span), 2) if span else 50.0

    def ends(self) -> list[tuple[float, str]]:
        return [(self.place(end), f"{float(f'{end:.3g}'):g}") for end in dict.fromkeys(self)]

    def round_numbers(self) -> list[tuple[float, str]]:
        """Whole ones, for wavelengths and counts."""
        steps = (factor * 10**power for power in range(20) for factor in (1, 2, 5))
        step = next(step for step in steps if (self.high - self.low) / step < _MOST_TICKS)
        values = range(int(np.ceil(self.low / step)) * step, int(self.high) + 1, step)
        return [(self.place(value), str(value)) for value in values]


def spectrum(record: _Record) -> Sketch | None:
    chosen = {"chosen": (record["bands"], _CHOSEN, 4)}
    return _along(record["spectrum"], "mean", "Mean spectrum", chosen)


def relevance(record: _Record) -> Sketch | None:
    others = [band for entry in record.get("alternatives", []) for band in entry["bands"]]
    marked = {"nearly as good": (others, _SECOND, 2), "chosen": (record["bands"], _CHOSEN, 4)}
    return _along(record["spectrum"], "relevance", "Relevance of each band alone", marked)


def signal_to_noise(bands: Sequence[_Record]) -> Sketch | None:
    columns = {name: [entry[name] for entry in bands] for name in ("band", "wavelength_nm", "snr")}
    bad = [entry["band"] for entry in bands if not entry["good"]]
    return _along(columns, "snr", "Signal-to-noise ratio", {"bad": (bad, _CHOSEN, 2)})


def scores(record: _Record) -> Sketch:
    guide = record["guide"]
    points = list(zip(guide["k"], guide["score"], guide["error"], strict=True))
    x = _Axis(min(guide["k"]), max(guide["k"]))
    y = _Axis(max(s + error for _, s, error in points), min(s - error for _, s, error in points))
    marks = [
        Mark(x.place(k), y.place(score), _CHOSEN, 4, f"k = {k}")
        for k, score, _ in points
        if k == record["k"]
    ]
    return Sketch(
        caption=f"Cross-validated {guide['measure']}, with its standard error",
        x_label="bands kept, k",
        x_ticks=x.round_numbers(),
        y_ticks=y.ends(),
        lines=[[(x.place(k), y.place(score)) for k, score, _ in points]],
        marks=marks,
        legend={_CHOSEN: "chosen"} if marks else {},
        bars=[(x.place(k), y.place(s - error), y.place(s + error)) for k, s, error in points],
    )


def _along(
    columns: _Record, name: str, caption: str, marked: Mapping[str, tuple[list[int], str, float]]
) -> Sketch | None:
    """A column against wavelength, or else band number. All of a scene's share that scale.

    `marked` has the bands, colour and radius of each kind of mark.
    """
    values, bands = np.array(columns.get(name, []), float), columns["band"]
    if not (is_known := np.isfinite(values)).any():
        return None
    along, x_label = axis = SpectralAxis.of(bands, columns["wavelength_nm"])
    x, y = _Axis(along.min(), along.max()), _Axis(np.nanmax(values), np.nanmin(values))
    order = [at for at in np.argsort(along) if is_known[at]]
    points = {at: (x.place(along[at]), y.place(values[at])) for at in order}
    runs = np.split(order, axis.gaps(np.array(order)))
    marks, legend = [], {}
    for label, (some, colour, radius) in marked.items():
        for at in (at for at in order if bands[at] in some):
            marks.append(Mark(*points[at], colour, radius, f"band {bands[at]}"))
            legend[colour] = label
    return Sketch(
        caption=caption,
        x_label=x_label,
        x_ticks=x.round_numbers(),
        y_ticks=y.ends(),
        lines=[[points[at] for at in run] for run in runs],
        marks=marks,
        legend=legend,
    )
