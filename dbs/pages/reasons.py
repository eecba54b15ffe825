"""Why a selection has its bands, from its saved form, for the report and the notebook card."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_Record = Mapping[str, Any]

_HOW_CHOSEN = {
    "labels": "Starting from the label-free choice, bands were swapped wherever that helped a "
    "classifier to tell the classes of {pixels:,} labelled pixels apart.",
    "values": "These are the bands from which a linear regression best predicted the values "
    "measured at {pixels:,} pixels.",
    "target": "These are the bands in which a matched filter best told each target's spectrum "
    "from the rest of the scene.",
}
_NAMES = {"labels": "Classes", "values": "Values", "target": "Targets"}
_RELEVANCE = {
    "labels": "the share of a band's variance that lies between the classes",
    "values": "the R² of one band alone, averaged over the values",
    "target": "a target's squared contrast with the scene in one band, as a share of that in its "
    "best band, averaged over the targets",
}
_MOST_NAMES = 30
_WIDTH, _HEIGHT = 600, 70


def guidance(record: _Record) -> dict[str, str] | None:
    """Sentences on a guided selection; None for any other."""
    guide = record.get("guide")
    if not guide or (kind := guide["kind"]) not in _HOW_CHOSEN:
        return None
    more = len(guide["names"]) - _MOST_NAMES
    names = ", ".join(guide["names"][:_MOST_NAMES]) + f" and {more} more" * (more > 0)
    return {
        "how": _HOW_CHOSEN[kind].format(pixels=guide["pixels"]),
        "names": f"{_NAMES[kind]}: {names}.",
        "relevance": f"Relevance is {_RELEVANCE[kind]}. A band that tells little alone may be "
        "chosen for what it adds to the others.",
        "caveat": "The bands were chosen anew inside each fold." * ("held_out" in guide),
    }


def caveat(guide: _Record) -> str:
    """What a guided selection's score must be read with, if anything."""
    if "held_out" not in guide and guide["kind"] != "values":
        return "An earlier release scored the pixels that chose the bands, so this is too high."
    return guide.get("caveat") or ""


def alternatives(record: _Record) -> list[tuple[str, list[str]]]:
    """Each chosen band with its stand-ins, all with wavelengths; empty if none are recorded."""
    spectrum = record["spectrum"]
    centres = dict(zip(spectrum["band"], spectrum["wavelength_nm"], strict=True))

    def name(band: int) -> str:
        return str(band) if centres[band] is None else f"{band} ({centres[band]:.1f} nm)"

    others = {entry["band"]: entry["bands"] for entry in record.get("alternatives", [])}
    return [(name(b), list(map(name, others.get(b, [])))) for b in record["bands"] if others]


def relevance_sketch(record: _Record) -> dict[str, Any] | None:
    """In pixels of a small drawing, which needs no matplotlib."""
    spectrum = record["spectrum"]
    values = np.array(spectrum.get("relevance", []), float)
    if not (is_known := np.isfinite(values)).any():
        return None
    has_wavelengths = None not in spectrum["wavelength_nm"]
    along = np.array(spectrum["wavelength_nm" if has_wavelengths else "band"], float)
    xs = _scaled(along, along, (0, _WIDTH))
    ys = _scaled(values, [0, np.nanmax(values)], (_HEIGHT, 0))
    order = [at for at in np.argsort(along) if is_known[at]]
    span = f"{along.min():.0f} to {along.max():.0f}"
    return {
        "points": [(xs[at], ys[at], spectrum["band"][at]) for at in order],
        "others": {b for entry in record.get("alternatives", []) for b in entry["bands"]},
        "caption": f"Relevance (0 to {np.nanmax(values):.2f}) over "
        + (f"{span} nm" if has_wavelengths else f"bands {span}"),
    }


def score_sketch(record: _Record) -> dict[str, Any] | None:
    """Likewise, as (x, y, bottom, top, k)."""
    if not (guide := record.get("guide")):
        return None
    counts, score, error = guide["k"], np.array(guide["score"]), np.array(guide["error"])
    bars = [score - error, score + error]
    heights = (_scaled(each, np.ravel(bars), (_HEIGHT, 0)) for each in (score, *bars))
    return {
        "points": list(zip(_scaled(counts, counts, (0, _WIDTH)), *heights, counts, strict=True)),
        "caption": f"Cross-validated {guide['measure']} ({score.min():.3g} to {score.max():.3g}) "
        f"for k = {counts[0]} to {counts[-1]}, with its standard error",
    }


def _scaled(values: Any, span: Any, pixels: Sequence[int]) -> list[float]:
    return np.interp(values, (np.min(span), np.max(span)), pixels).round(1).tolist()
