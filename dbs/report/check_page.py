"""The page on a `BandCheck`."""

import textwrap
from typing import Any

from dbs.pages import render
from dbs.report.charts import draw_check_charts
from dbs.report.pictures import draw_pictures
from dbs.selection import explanation
from dbs.selection.band_check import BandCheck

_HEADER_WIDTH = 80


def render_check(check: BandCheck, title: str) -> str:
    record = check.to_dict()
    bands = record["bands"]
    faults = {entry["band"]: entry["reason"] for entry in bands if not entry["good"]}
    charts, pictures = draw_check_charts(bands), None
    if charts and check._overview is not None:
        wavelengths = {entry["band"]: entry["wavelength_nm"] for entry in bands}
        good = [band for band in wavelengths if band not in faults]
        pictures = draw_pictures(check._overview, wavelengths, good or list(faults), faults)

    def column(name: str, style: str = "") -> list[Any]:
        return [None if entry[name] is None else format(entry[name], style) for entry in bands]

    return render(
        "check",
        title=title,
        stamp="",
        headline=f"{len(bands) - len(faults)} of {len(bands)} bands are good.",
        charts=charts,
        pictures=pictures,
        remarks=_remarks(check, faults),
        exclude=record["exclude"],
        bbl=textwrap.fill("bbl = {" + ", ".join(map(str, record["bbl"])) + "}", _HEADER_WIDTH),
        columns={
            "band": column("band"),
            "nm": column("wavelength_nm", ".1f"),
            "name": column("name"),
            "mean": column("mean", ".5g"),
            "noise": column("noise", ".3g"),
            "SNR": column("snr", ".1f"),
            "verdict": [f"bad: {e['reason']}" if e["band"] in faults else "good" for e in bands],
        },
    )


def _remarks(check: BandCheck, faults: dict[int, str]) -> list[str]:
    """In the words that a selection has for the same."""
    return explanation.omissions(
        {
            "excluded": [{"band": band, "reason": why} for band, why in faults.items()],
            "spectrum": {"band": [], "fault": []},
            "pixels": check.pixels,
            "params": check.params,
        }
    )
