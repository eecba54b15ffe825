"""Why a selection has its bands, from its saved form, for the report and the notebook card."""

from collections.abc import Mapping
from typing import Any

from dbs.errors import some_of
from dbs.pages.spectral_axis import band_label

_Record = Mapping[str, Any]

_HOW_CHOSEN = {
    "labels": "Starting from the label-free choice, bands were swapped wherever that helped a "
    "classifier to tell the classes of {pixels:,} labelled {unit} apart.",
    "values": "These are the bands from which a linear regression best predicted the values "
    "of {pixels:,} measured {unit}.",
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


def counted_unit(counts: _Record) -> str:
    """What the `pixels` of a selection or a check are a count of."""
    return "samples" if counts.get("is_table") else "pixels"


def guidance(record: _Record) -> dict[str, str] | None:
    """Sentences on a guided selection; None for any other."""
    guide = record.get("guide")
    if not guide or (kind := guide["kind"]) not in _HOW_CHOSEN:
        return None
    unit = counted_unit(record.get("pixels") or {})
    names = some_of(guide["names"], _MOST_NAMES)
    return {
        "how": _HOW_CHOSEN[kind].format(pixels=guide["pixels"], unit=unit),
        "names": f"{_NAMES[kind]}: {names}.",
        "relevance": f"Relevance is {_RELEVANCE[kind]}. A band that tells little alone may be "
        "chosen for what it adds to the others.",
        "caveat": "For the score, each fold chose its own bands." * ("held_out" in guide),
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
        return band_label(band, centres[band], ".1f")

    others = {entry["band"]: entry["bands"] for entry in record.get("alternatives", [])}
    return [(name(b), list(map(name, others.get(b, [])))) for b in record["bands"] if others]
