"""A check in words and columns, for the terminal, notebooks and the report alike."""

from typing import Any

from dbs.scene.bands import format_by
from dbs.selection.summary import Record, pixel_remarks, telling_names


def headline(record: Record) -> str:
    bands = record["bands"]
    redundant = sum(_verdict(entry) == "redundant" for entry in bands)
    among = f", {redundant} of them redundant" if redundant else ""
    return f"{sum(record['bbl'])} of {len(bands)} bands are good{among}."


def listed(record: Record, verdict: str) -> list[str]:
    """The "bad" or the "redundant" bands, in a line for each reason."""
    pairs = (
        (each["band"], each["reason"]) for each in record["bands"] if _verdict(each) == verdict
    )
    return [f"{verdict.capitalize()} ({why}): {bands}" for why, bands in format_by(pairs).items()]


def pixels(record: Record) -> list[str]:
    return pixel_remarks(record["pixels"], record["params"].get("sample"), if_none="none")


def remarks(record: Record) -> list[str]:
    return [*listed(record, "bad"), *listed(record, "redundant"), *pixels(record)]


def columns(record: Record) -> dict[str, list[Any]]:
    """By heading, with None where there is nothing to say."""
    bands = record["bands"]

    def column(key: str, style: str = "") -> list[str | None]:
        return [None if entry[key] is None else format(entry[key], style) for entry in bands]

    return {
        "band": column("band"),
        "nm": column("wavelength_nm", ".1f"),
        "name": telling_names([(e["band"], e["wavelength_nm"], e["name"]) for e in bands]),
        "mean": column("mean", ".5g"),
        "noise": column("noise", ".4g"),
        "SNR": column("snr", ".1f"),
        "verdict": list(map(_verdict, bands)),
        "reason": column("reason"),
    }


def _verdict(entry: Record) -> str:
    return "redundant" if entry.get("redundant") else "good" if entry["good"] else "bad"
