"""``dbs check``: a verdict on each band, and the scene less its bad bands."""

import json
import textwrap
from argparse import Namespace
from typing import Any

from dbs.cli.options import given, on_cluster, scene_of
from dbs.cli.outputs import check_output_flags, write_output, write_page
from dbs.cli.text import note, show, table
from dbs.errors import InputError
from dbs.io.text_tables import to_csv
from dbs.scene.bands import format_by
from dbs.selection import band_check
from dbs.selection.band_check import BandCheck
from dbs.selection.summary import pixel_remarks
from dbs.storage.location import Location
from dbs.storage.text import write_text

# GDAL stops reading a header at a line of 10,000 characters.
_LONGEST_HEADER_LINE = 8000


def check(arguments: Namespace) -> None:
    scene = scene_of(arguments)
    check_output_flags(arguments, scene)
    with on_cluster(scene, arguments) as scene:
        result = band_check.check(scene, **given(arguments, "exclude", "sample", "screen", "seed"))
        if arguments.output is not None and any(result.bbl):
            write_output(result.apply(scene), arguments)
    if arguments.csv is not None:
        write_text(arguments.csv, to_csv(result.bands), overwrite=arguments.overwrite)
        note(f"Wrote {arguments.csv}")
    if arguments.report is not None:
        write_page(result, arguments.report, Location.of(arguments.scene).name, arguments)
    show(json.dumps(result.to_dict()) if arguments.json else summary_of(result))
    # Last, as the verdicts say why.
    if arguments.output is not None and not any(result.bbl):
        raise InputError(
            f"Every band is bad, so {arguments.output} was not written. 'dbs select' still "
            "chooses among the least faulty."
        )


def summary_of(result: BandCheck) -> str:
    bbl = "bbl = {" + ", ".join(map(str, result.bbl)) + "}"
    pixels = pixel_remarks(result.pixels, result.params.get("sample"), if_none="none")
    parts = [
        table(_columns(result)),
        "\n".join([*_verdicts(result), *pixels]),
        "For an ENVI header:\n" + textwrap.fill(bbl, _LONGEST_HEADER_LINE),
    ]
    if result.exclude:
        parts.append(f"For other dbs commands:\n--exclude {result.exclude}")
    return "\n\n".join(parts)


def _columns(result: BandCheck) -> dict[str, list[Any]]:
    def column(key: str, form: str = "") -> list[str | None]:
        return [None if band[key] is None else format(band[key], form) for band in result.bands]

    return {
        "band": column("band"),
        "nm": column("wavelength_nm", ".1f"),
        "name": column("name"),
        "mean": column("mean", ".5g"),
        "noise": column("noise", ".4g"),
        "SNR": column("snr", ".1f"),
        "verdict": ["good" if band["good"] else "bad" for band in result.bands],
        "reason": column("reason"),
    }


def _verdicts(result: BandCheck) -> list[str]:
    bad = format_by((band["band"], band["reason"]) for band in result.bands)
    return [
        f"Good: {sum(result.bbl)} of {len(result.bands)} bands.",
        *(f"Bad ({why}): {bands}" for why, bands in bad.items()),
    ]
