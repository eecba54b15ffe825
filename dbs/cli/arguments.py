"""The command line's grammar."""

import argparse
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from dbs.assignments import parse_value
from dbs.errors import InputError
from dbs.version import __version__

_LABELS = "a raster, .npy or .mat of classes, with 0 for unlabelled"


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
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )

    select = command("select", "choose k bands, and write the reduced scene")
    select.add_argument("scene", metavar="SCENE", help="a file, a zarr store or a URL")
    select.add_argument(
        "-k",
        type=parse_value,
        required=True,
        help="how many bands to keep; 'auto' for the fewest that rebuild 99.5%% of the signal",
    )
    _add_json(select, "print the selection as JSON, which 'dbs apply' reads")
    _add_output(select, required=False)
    select.add_argument("--report", metavar="FILE.html", help="write a page on the selection")
    _add_method(select)
    _add_reading(select)
    _add_cluster(select)
    select.add_argument("--checkpoint", metavar="DIR", help="save work here, and resume from it")

    info = command("info", "describe a scene without reading its pixels")
    info.add_argument("scene", metavar="SCENE")
    _add_json(info, "print one JSON object")
    _add_reading(info)

    apply = command("apply", "write the bands of a saved selection from another scene")
    apply.add_argument("selection", metavar="SELECTION", help="its JSON, or a reduced scene")
    apply.add_argument("scene", metavar="SCENE")
    _add_output(apply, required=True)
    _add_reading(apply)
    _add_cluster(apply)

    run = command("run", "run a batch job over many scenes")
    run.add_argument("job", metavar="JOB.toml", help="see docs/jobs.md")
    run.add_argument("--dry-run", action="store_true", help="print the plan, and write nothing")
    _add_json(run, "print each scene's outcome as JSON")
    run.add_argument(
        "--report", metavar="FILE.html", help="write an index, and a page per selection"
    )
    _add_overwrite(run)
    _add_cluster(run)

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
        help="such as onr, thbscur:pick=centroid, or all; default: thbscur",
    )
    evaluate.add_argument(
        "--selection",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="saved selections or reduced scenes",
    )
    _add_judging(evaluate, train=0.2, repeats=5)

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
    _add_judging(tune, train=0.5, repeats=3)

    demo = command("demo", "reduce Indian Pines to 15 bands on a local cluster")
    demo.add_argument(
        "-o", "--output", default="dbs-demo", metavar="FOLDER", help="default: dbs-demo"
    )
    _add_overwrite(demo)
    return parser


def _add_json(parser: Any, summary: str) -> None:
    parser.add_argument("--json", action="store_true", help=summary)


def _add_overwrite(parser: Any) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")


def _add_output(parser: argparse.ArgumentParser, *, required: bool) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o", "--output", required=required, metavar="OUT", help="OUT.zarr, OUT.tif or OUT.bsq"
    )
    group.add_argument(
        "--format", help="zarr, zarr3, geotiff, cog or envi; default: by OUT's ending"
    )
    _add_overwrite(group)


def _add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument(
        "--method",
        default="thbscur",
        help="thbscur (default), max-info, uniform, e-fdpc, fngbs, sr-ssim, mgsr, mhbscur, "
        "ocf or onr",
    )
    group.add_argument(
        "--pick", help="the band that stands for a group: informative (default) or centroid"
    )
    group.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    for flag, summary in (("--exclude", "never choose these"), ("--keep", "always choose these")):
        group.add_argument(
            flag, action="append", metavar="BANDS", help=f"{summary}: 1-5,1340-1450nm"
        )
    group.add_argument("--max-iter", type=int, metavar="N", help="most solver steps")
    group.add_argument(
        "--tol", type=float, metavar="X", help="stop once no value of B moves this far"
    )
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other parameter of the method, such as rank=8; may be repeated",
    )


def _add_judging(parser: argparse.ArgumentParser, *, train: float, repeats: int) -> None:
    group = parser.add_argument_group("classification")
    group.add_argument(
        "--classifier",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="svm (default), knn, or any of scikit-learn's, such as SVC:C=1e4,gamma=0.5",
    )
    group.add_argument("--split", default="random", help="random (default) or blocks")
    group.add_argument(
        "--train", type=float, default=train, metavar="SHARE", help=f"default: {train}"
    )
    group.add_argument(
        "--repeats", type=int, default=repeats, metavar="N", help=f"default: {repeats}"
    )
    group.add_argument(
        "--block", type=int, metavar="PIXELS", help="side of a block; default: by the labelled area"
    )
    group.add_argument(
        "--max-pixels",
        type=int,
        default=20_000,
        metavar="N",
        help="most labelled pixels to use; default: 20000",
    )
    group.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    group.add_argument("--exclude", action="append", metavar="BANDS", help="as for 'dbs select'")
    group = parser.add_argument_group("output")
    _add_json(group, "print the results as JSON")
    group.add_argument("-o", "--output", metavar="OUT", help="OUT.csv or OUT.json")
    _add_overwrite(group)
    _add_reading(parser)
    _add_cluster(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    group.add_argument("--variable", metavar="NAME", help="the array to read from a container")
    group.add_argument(
        "--band-axis", type=int, metavar="N", help="0, 1 or 2, for an array with unnamed axes"
    )
    group.add_argument("--wavelengths", metavar="FILE", help="a list or table, one row per band")
    group.add_argument("--nodata", type=_number, metavar="X", help="replaces the file's own")
    group.add_argument("--mask", metavar="RASTER", help="only pixels where it is not zero count")
    group.add_argument(
        "--window",
        type=int,
        nargs=4,
        metavar=("COL", "ROW", "WIDTH", "HEIGHT"),
        help="in pixels, from 0",
    )
    group.add_argument(
        "--bbox",
        type=float,
        nargs=4,
        metavar=("XMIN", "YMIN", "XMAX", "YMAX"),
        help="in the scene's CRS",
    )
    group.add_argument(
        "--tile", type=int, metavar="PIXELS", help="side of a tile; default: by the file's blocks"
    )


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where it runs (default: threads of this process)")
    group.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    group.add_argument("--memory-limit", metavar="SIZE", help="per local worker, such as 2GB")
    group.add_argument("--scheduler", metavar="ADDRESS", help="join a running dask cluster")
    group.add_argument(
        "--wait", type=float, metavar="SECONDS", help="for it and its first worker; default: 10"
    )
    for flag, what in (("ca-file", "authority"), ("cert", "certificate"), ("key", "private key")):
        group.add_argument(
            f"--tls-{flag}", metavar="PEM", help=f"the {what} for a tls:// scheduler"
        )


def _counts(text: str) -> Sequence[int]:
    if re.fullmatch(r"\d+(,\d+)*", text):
        return list(map(int, text.split(",")))
    if found := re.fullmatch(r"(\d{1,4})[:-](\d{1,4})(?::([1-9]\d*))?", text):
        return range(int(found[1]), int(found[2]) + 1, int(found[3] or 1))
    raise argparse.ArgumentTypeError(f"expected numbers or FIRST:LAST:STEP, not {text!r}")


def _number(text: str) -> float:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    raise argparse.ArgumentTypeError(f"expected a number, not {text!r}")
