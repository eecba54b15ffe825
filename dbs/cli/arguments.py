"""The command line's grammar."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from dbs.assignments import parse_value
from dbs.cli import flags
from dbs.errors import InputError
from dbs.version import __version__

_LABELS = "classes: a raster or array (0 is unlabelled), polygons, points, or a table's column"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a later release adds a similar flag.
        super().__init__(allow_abbrev=False, **options)
        # Older Pythons take -3.4e38 for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dbs", description="Pick the bands of a hyperspectral scene that are worth keeping."
    )
    parser.add_argument("--version", action="version", version=f"dbs {__version__}")
    flags.add_verbose(parser, default=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        flags.add_verbose(own, default=argparse.SUPPRESS)
        return own

    select = command("select", "choose k bands, and write the reduced scene")
    select.add_argument("scene", metavar="SCENE", help="a file, a zarr store or a URL")
    select.add_argument(
        "-k",
        type=parse_value,
        required=True,
        help="how many bands to keep; 'auto' for the fewest that rebuild 99.5%% of the signal",
    )
    flags.add_json(select, "print the selection as JSON, which 'dbs apply' reads")
    flags.add_output(select, required=False)
    select.add_argument("--report", metavar="FILE.html", help="write a page on the selection")
    flags.add_guide(select)
    flags.add_method(select)
    flags.add_reading(select)
    flags.add_cluster(select)

    decompose = command("decompose", "split a scene into a low-rank part B and a sparse part S")
    decompose.add_argument("scene", metavar="SCENE", help="a file, a zarr store or a URL")
    flags.add_json(decompose, "print the parameters and how the solver fared as JSON")
    flags.add_output(decompose, required=True)
    decompose.add_argument("--sparse", metavar="OUT", help="write S too; -o takes B")
    flags.add_solving(decompose, exclusion="leave these out")
    flags.add_reading(decompose)
    flags.add_cluster(decompose)

    info = command("info", "describe a scene without reading its pixels")
    info.add_argument("scene", metavar="SCENE")
    flags.add_json(info, "print one JSON object")
    flags.add_reading(info)

    apply = command("apply", "write the bands of a saved selection from another scene")
    apply.add_argument("selection", metavar="SELECTION", help="its JSON, or a reduced scene")
    apply.add_argument("scene", metavar="SCENE")
    flags.add_output(apply, required=True)
    flags.add_reading(apply)
    flags.add_cluster(apply)

    run = command("run", "run a batch job over many scenes")
    run.add_argument("job", metavar="JOB.toml", help="see docs/jobs.md")
    run.add_argument("--dry-run", action="store_true", help="print the plan, and write nothing")
    flags.add_json(run, "print each scene's outcome as JSON")
    run.add_argument(
        "--report", metavar="FILE.html", help="write an index, and a page per selection"
    )
    flags.add_overwrite(run)
    flags.add_cluster(run)

    evaluate = command("evaluate", "compare methods or saved selections on identical splits")
    evaluate.add_argument("scene", metavar="SCENE")
    evaluate.add_argument(
        "labels",
        metavar="LABELS",
        nargs="?",
        help=f"{_LABELS}; without it, only the rebuilding of the spectrum is measured",
    )
    evaluate.add_argument(
        "-k",
        type=_counts,
        nargs="+",
        action="extend",
        help="such as 5 10 15, or 3:30:3 (the default)",
    )
    evaluate.add_argument(
        "--method",
        "--methods",
        nargs="+",
        action="extend",
        metavar="M",
        help="such as onr, thbscur:pick=centroid, guided, or all; default: thbscur",
    )
    evaluate.add_argument(
        "--selection",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="saved selections or reduced scenes",
    )
    evaluate.add_argument(
        "--values",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="measurements to predict, or a table's columns; in place of LABELS",
    )
    evaluate.add_argument(
        "--target", metavar="FILE|mean", help="a spectrum to detect at the pixels that LABELS marks"
    )
    flags.add_judging(evaluate, train=0.2, repeats=5)

    tune = command("tune", "search a method's parameters on validation pixels")
    tune.add_argument("scene", metavar="SCENE")
    tune.add_argument("labels", metavar="LABELS", help=_LABELS)
    tune.add_argument("-k", type=int, required=True, help="how many bands to keep")
    tune.add_argument("--method", default="thbscur", help="default: thbscur")
    tune.add_argument(
        "--grid",
        nargs="+",
        action="extend",
        metavar="NAME=A,B",
        help="such as lambda1=0.01,0.1 beta=0.1,1; or paper; or near (the default)",
    )
    flags.add_judging(tune, train=0.5, repeats=3)

    demo = command("demo", "reduce Indian Pines to 15 bands on a local cluster")
    demo.add_argument(
        "-o", "--output", default="dbs-demo", metavar="FOLDER", help="default: dbs-demo"
    )
    flags.add_overwrite(demo)
    return parser


def _counts(text: str) -> Sequence[int]:
    if re.fullmatch(r"\d+(,\d+)*", text):
        return list(map(int, text.split(",")))
    if found := re.fullmatch(r"(\d{1,4})[:-](\d{1,4})(?::([1-9]\d*))?", text):
        return range(int(found[1]), int(found[2]) + 1, int(found[3] or 1))
    raise argparse.ArgumentTypeError(f"expected numbers or FIRST:LAST:STEP, not {text!r}")
