"""A selection in words and columns, for the terminal, notebooks and the report alike."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dbs.guides.base import judged_faults
from dbs.guides.guide import TARGET
from dbs.pages.reasons import caveat, counted_unit
from dbs.scene.bands import format_by
from dbs.statistics.pooled import DESCRIPTIONS, REDUNDANT
from dbs.statistics.regression import rebuilt_signal

#: A selection's saved form; see `Selection.to_dict`.
Record = Mapping[str, Any]

_MOST_NAMES = 3
# A selection holds no more of its scores.
_MOST_PLACES = 5
_NUMBER = re.compile(r"\d+(?:\.(\d+))?")
_FILLER = re.compile(r"band|wavelength|(nano|micro)met(er|re)s?|[nuµμ]m|[\W_]", re.IGNORECASE)


def headline(record: Record) -> str:
    guide = record.get("guide")
    how = f"for {purpose(guide)}" if guide else f"by {record['method']}"
    return f"{record['k']} of {len(record['spectrum']['band'])} bands, {how}"


def purpose(guide: Record) -> str:
    names = guide["names"]
    if guide["kind"] == "labels":
        return f"telling {len(names)} classes apart"
    listed = ", ".join(names[:_MOST_NAMES]) + " and others" * (len(names) > _MOST_NAMES)
    return f"{'predicting' if guide['kind'] == 'values' else 'detecting'} {listed}"


def scoring(record: Record) -> str:
    if not (guide := record.get("guide")):
        return ""
    scores = dict(zip(guide["k"], zip(guide["score"], guide["error"], strict=True), strict=True))
    k, best = record["k"], max(scores, key=lambda count: scores[count][0])
    listed = f"{_with_error(*scores[k])} at k = {k}" if k in scores else f"not scored at k = {k}"
    if k not in scores or scores[best][0] > scores[k][0]:
        listed += f"; the best is {_with_error(*scores[best])} at k = {best}"
    unit = guide.get("held_out", "pixels")
    held_out = "" if unit == "pixels" else f", on held-out {unit}"
    return f"Cross-validated {guide['measure']}{held_out}: {listed}. {caveat(guide)}".strip()


def _with_error(score: float, error: float) -> str:
    """Both to the error's second digit, so that an R² of 0.9996 is not shown as 1."""
    places = int(np.clip(1 - np.floor(np.log10(error)), 0, _MOST_PLACES)) if error > 0 else 2
    return f"{score:.{places}f} ± {error:.{places}f}"


def chosen_columns(record: Record) -> dict[str, list[Any]]:
    """By heading, with None where there is nothing to say."""
    spectrum = record["spectrum"]
    places = [spectrum["band"].index(band) for band in record["bands"]]
    groups = format_by(zip(spectrum["band"], spectrum["group"], strict=True), most=4)

    def column(name: str) -> list[Any]:
        return [spectrum[name][at] if name in spectrum else None for at in places]

    pairs = zip(column("deviation"), column("noise"), strict=True)
    others = {entry["band"]: entry["bands"] for entry in record.get("alternatives", [])}
    kept = record["params"].get("keep", ())
    return {
        "band": column("band"),
        "nm": [None if nm is None else f"{nm:.1f}" for nm in column("wavelength_nm")],
        "name": telling_names(
            list(zip(*map(column, ("band", "wavelength_nm", "name")), strict=True))
        ),
        "spread/noise": [f"{spread / noise:.0f}" if noise else None for spread, noise in pairs],
        "its group": list(map(groups.get, column("group"))),
        "relevance": [f"{r:.2f}" if r is not None else None for r in column("relevance")],
        "nearly as good": [", ".join(map(str, others.get(b, []))) or None for b in record["bands"]],
        "note": [
            "kept on request" if band in kept else fault
            for band, fault in zip(column("band"), column("fault"), strict=True)
        ],
    }


def telling_names(bands: Sequence[tuple[int, float | None, str | None]]) -> list[str | None]:
    """From (number, nm, name). All are None if they only repeat the numbers and wavelengths."""
    is_telling = any(name and not _repeats(name, number, nm) for number, nm, name in bands)
    return [name if is_telling else None for _, _, name in bands]


def _repeats(name: str, number: int, nm: float | None) -> bool:
    known = [number] if nm is None else [number, nm, nm / 1000]
    return not _FILLER.sub("", _NUMBER.sub("", name)) and all(
        np.isclose(float(found[0]), known, rtol=1e-6, atol=0.5 * 0.1 ** len(found[1] or "")).any()
        for found in _NUMBER.finditer(name)
    )


def chosen_rows(record: Record) -> list[dict[str, Any]]:
    """All that is known of each chosen band."""
    spectrum = record["spectrum"]
    others = {entry["band"]: entry["bands"] for entry in record.get("alternatives", [])}
    return [
        {name: values[at] for name, values in spectrum.items()}
        | {"alternatives": others.get(band, [])}
        for at, band in enumerate(spectrum["band"])
        if band in record["bands"]
    ]


def redundancy(record: Record) -> list[str]:
    return [
        f"Left out as redundant ({why}): {bands}"
        for why, bands in _excluded(record).items()
        if why.startswith(REDUNDANT)
    ]


def _excluded(record: Record) -> dict[str, str]:
    return format_by((entry["band"], entry["reason"]) for entry in record["excluded"])


def omissions(record: Record) -> list[str]:
    """All but the redundant bands."""
    spectrum = record["spectrum"]
    excluded = {why: n for why, n in _excluded(record).items() if not why.startswith(REDUNDANT)}
    faults = zip(spectrum["band"], spectrum["fault"], strict=True)
    guide = record.get("guide")
    judged = judged_faults(has_truth=guide["kind"] != TARGET) if guide else ()
    avoided = format_by(
        (n, why) for n, why in faults if n not in record["bands"] and why not in judged
    )
    return (
        [f"Left out ({why}): {bands}" for why, bands in excluded.items()]
        + [f"Passed over ({why}): {bands}" for why, bands in avoided.items()]
        + pixel_remarks(record.get("pixels") or {}, record["params"].get("sample"))
    )


def pixel_remarks(counts: Record, sample: float | None, *, if_none: str = "") -> list[str]:
    """`if_none` stands for an empty list of pixels left out; without it, nothing is said then."""
    left_out = counts.get("left_out", {})
    listed = ", ".join(f"{n:,} {DESCRIPTIONS.get(why, why)}" for why, n in left_out.items())
    listed = listed or if_none
    unit, remarks = counted_unit(counts), []
    if listed and "used" in counts:
        remarks.append(f"{counts['used']:,} {unit} counted. Left out: {listed}.")
    if counts.get("mended"):
        remarks.append(f"Holes in {counts['mended']:,} {unit} were estimated from other bands.")
    if sample:
        remarks.append(f"Only a sample of the file's blocks was read: {100 * sample:g}%.")
    return remarks


def rebuilding(record: Record) -> str:
    rebuilt, noise, deviation = (
        np.array(record["spectrum"][name], float) for name in ("rebuilt", "noise", "deviation")
    )
    if not (is_known := ~np.isnan(rebuilt + noise + deviation)).any():
        return ""
    share = rebuilt_signal(rebuilt[is_known], (noise / deviation)[is_known] ** 2)
    source = "table" if (record.get("pixels") or {}).get("is_table") else "scene"
    return f"They rebuild {share:.2%} of the {source}'s signal."


def solving(converged: bool, steps: int) -> str:
    outcome = "converged" if converged else "had not converged"
    return f"The solver {outcome} after {steps} step{'s' * (steps != 1)}."


def remarks(record: Record) -> list[str]:
    solver = record["solver"]
    ending = solver and solving(solver["converged"], solver["iterations"])
    left_out = [*redundancy(record), *omissions(record)]
    return list(filter(None, [scoring(record), rebuilding(record), *left_out, ending]))
