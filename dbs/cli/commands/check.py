"""``dbs check``: a verdict on each band, and the scene less its bad bands."""

import json
import textwrap
from argparse import Namespace

from dbs.cli.options import given, on_cluster, scene_of
from dbs.cli.outputs import check_output_flags, write_output, write_page
from dbs.cli.text import note, show, table
from dbs.errors import InputError
from dbs.io.text_tables import to_csv
from dbs.selection import band_check, check_summary
from dbs.selection.band_check import BandCheck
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
    record = result.to_dict()
    good = f"Good: {sum(result.bbl)} of {len(result.bands)} bands."
    parts = [
        table(check_summary.columns(record)),
        "\n".join([good, *check_summary.remarks(record)]),
        "For an ENVI header:\n" + textwrap.fill(bbl, _LONGEST_HEADER_LINE),
    ]
    if result.exclude:
        parts.append(f"For other dbs commands:\n--exclude {result.exclude}")
    return "\n\n".join(parts)
