"""The command line's grammar: each command's summary, example and flags. Imports nothing heavy."""

import argparse
import re
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from dbs.assignments import parse_value
from dbs.cli import flags
from dbs.errors import InputError
from dbs.version import __version__

_LABELS = "classes: a raster or array (0 is unlabelled), polygons, points, or a table's column"

_JOB_FILE = """a whole job file, whose paths are relative to itself:
  scenes = "tiles/*.tif"
  k = 15
  shared = true       # one selection for all scenes; otherwise each gets its own

  [output]
  folder = "reduced"  # gets a zarr per scene, and a manifest by which a rerun skips it
  report = "reduced/index.html"

'dbs select tiles/*.tif -k 15 -o reduced' does the same without a file."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a later release adds a similar flag.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )
        # Older Pythons take -3.4e38 for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dbs",
        description="Pick the bands of a hyperspectral scene that are worth keeping.",
        epilog=f"'dbs COMMAND --help' lists a command's flags.\n\n{_example('select')}",
    )
    parser.add_argument("--version", action="version", version=f"dbs {__version__}")
    flags.add_verbose(parser, default=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, usage, _, add_arguments, _) in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name,
            help=summary,
            usage=" ".join(["dbs", name, *usage.split(), "[options]"]),
            description=description,
            epilog=_example(name),
        )
        flags.add_verbose(command, default=argparse.SUPPRESS)
        add_arguments(command)
    return parser


def _example(name: str) -> str:
    command = COMMANDS[name]
    return f"{command.notes}\n\nexample:\n  dbs {name} {command.example}".lstrip()


class Command(NamedTuple):
    summary: str
    usage: str  #: the arguments that are not optional flags
    example: str  #: what follows ``dbs NAME``
    add_arguments: Callable[[ArgumentParser], None]
    notes: str = ""


def _add_scene(parser: ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help="a file, a zarr store or a URL")


def _info(parser: ArgumentParser) -> None:
    _add_scene(parser)
    flags.add_json(parser, "print one JSON object")
    flags.add_reading(parser)


def _check(parser: ArgumentParser) -> None:
    _add_scene(parser)
    output = flags.add_output(parser, "the scene less its bad bands", required=False)
    flags.add_json(output, "print the findings as JSON")
    output.add_argument("--csv", metavar="FILE", help="write a table with a row per band")
    output.add_argument("--report", metavar="FILE.html", help="write a page on the findings")
    flags.add_counting(parser, exclusion="take these as bad")
    flags.add_reading(parser)
    flags.add_cluster(parser)


def _select(parser: ArgumentParser) -> None:
    parser.add_argument(
        "scenes",
        metavar="SCENE",
        nargs="+",
        help="a file, a zarr store or a URL. Several, a pattern or a folder of scenes get one "
        "selection for all, and OUT is then a folder",
    )
    parser.add_argument(
        "-k",
        type=parse_value,
        required=True,
        help="how many bands to keep; 'auto' for the fewest that rebuild 99.5%% of the signal",
    )
    output = flags.add_output(parser, "the chosen bands", required=False)
    flags.add_json(output, "print the selection as JSON, which 'dbs apply' reads")
    output.add_argument("--report", metavar="FILE.html", help="write a page on the selection")
    flags.add_method(parser)
    flags.add_guide(parser)
    flags.add_counting(parser, exclusion="never choose these")
    flags.add_solving(parser)
    flags.add_reading(parser)
    flags.add_cluster(parser)


def _apply(parser: ArgumentParser) -> None:
    parser.add_argument("selection", metavar="SELECTION", help="its JSON, or a reduced scene")
    _add_scene(parser)
    flags.add_output(parser, "the selection's bands", required=True)
    flags.add_reading(parser)
    flags.add_cluster(parser)


def _decompose(parser: ArgumentParser) -> None:
    _add_scene(parser)
    output = flags.add_output(parser, "B", required=True)
    output.add_argument("--sparse", metavar="OUT", help="write S too")
    flags.add_json(output, "print the parameters and how the solver fared as JSON")
    flags.add_counting(parser, exclusion="leave these out")
    flags.add_solving(parser)
    flags.add_reading(parser)
    flags.add_cluster(parser)


def _run(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="as below; the manual lists every key")
    output = parser.add_argument_group("output")
    output.add_argument("--dry-run", action="store_true", help="print the plan, and write nothing")
    flags.add_json(output, "print each scene's outcome as JSON")
    output.add_argument(
        "--report", metavar="FILE.html", help="write an index, and a page per selection"
    )
    flags.add_overwrite(output)
    flags.add_cluster(parser)


def _evaluate(parser: ArgumentParser) -> None:
    _add_scene(parser)
    parser.add_argument(
        "labels",
        metavar="LABELS",
        nargs="?",
        help=f"{_LABELS}; without it, only the rebuilding of the spectrum is measured",
    )
    group = parser.add_argument_group("what is compared")
    group.add_argument(
        "-k",
        type=_counts,
        nargs="+",
        action="extend",
        help="such as 5 10 15, or 3:30:3 (the default)",
    )
    group.add_argument(
        "--method",
        "--methods",
        nargs="+",
        action="extend",
        metavar="M",
        help="such as onr, thbscur:pick=centroid, guided, or all; default: thbscur",
    )
    group.add_argument(
        "--selection",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="saved selections or reduced scenes",
    )
    group = parser.add_argument_group("other kinds of truth")
    group.add_argument(
        "--values",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="measurements to predict, or a table's columns; in place of LABELS",
    )
    group.add_argument(
        "--target", metavar="FILE|mean", help="a spectrum to detect at the pixels that LABELS marks"
    )
    flags.add_judging(parser, train=0.2, repeats=5)


def _tune(parser: ArgumentParser) -> None:
    _add_scene(parser)
    parser.add_argument("labels", metavar="LABELS", help=_LABELS)
    group = parser.add_argument_group("what is searched")
    group.add_argument("-k", type=int, required=True, help="how many bands to keep")
    group.add_argument("--method", default="thbscur", help="default: thbscur")
    group.add_argument(
        "--grid",
        nargs="+",
        action="extend",
        metavar="NAME=A,B",
        help="such as lambda1=0.01,0.1 beta=0.1,1; or paper; or near (the default)",
    )
    flags.add_judging(parser, train=0.5, repeats=3)


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", default="dbs-demo", metavar="FOLDER", help="default: dbs-demo"
    )
    flags.add_overwrite(parser)


def _counts(text: str) -> Sequence[int]:
    if re.fullmatch(r"\d+(,\d+)*", text):
        return list(map(int, text.split(",")))
    if match := re.fullmatch(r"(\d{1,4})[:-](\d{1,4})(?::([1-9]\d*))?", text):
        return range(int(match[1]), int(match[2]) + 1, int(match[3] or 1))
    raise argparse.ArgumentTypeError(f"expected numbers or FIRST:LAST:STEP, not {text!r}")


COMMANDS = {
    "info": Command("describe a scene without reading its pixels", "SCENE", "flight.hdr", _info),
    "check": Command(
        "find a scene's bad bands and pixels",
        "SCENE",
        "flight.hdr --report check.html -o clean.zarr",
        _check,
    ),
    "select": Command(
        "choose k bands, and write the reduced scene",
        "SCENE [SCENE ...] -k K",
        "flight.hdr -k 15 -o reduced.zarr --report bands.html",
        _select,
        "a folder of tiles:\n  dbs select tiles/*.tif -k 15 -o reduced",
    ),
    "apply": Command(
        "write the bands of a saved selection from another scene",
        "SELECTION SCENE -o OUT",
        "reduced.zarr next.hdr -o next.zarr",
        _apply,
    ),
    "decompose": Command(
        "split a scene into a low-rank part B and a sparse part S",
        "SCENE -o OUT",
        "flight.hdr -o low-rank.zarr --sparse sparse.zarr",
        _decompose,
    ),
    "run": Command(
        "run a batch job over many scenes",
        "JOB.toml",
        "job.toml --workers 4 --report index.html",
        _run,
        _JOB_FILE,
    ),
    "evaluate": Command(
        "compare methods or saved selections on identical splits",
        "SCENE [LABELS]",
        "flight.hdr classes.tif -k 5 15 --method thbscur uniform",
        _evaluate,
    ),
    "tune": Command(
        "search a method's parameters on validation pixels",
        "SCENE LABELS -k K",
        "flight.hdr classes.tif -k 15 --grid lambda1=0.01,0.1",
        _tune,
    ),
    "demo": Command(
        "reduce Indian Pines to 15 bands on a local cluster", "", "-o first-try", _demo
    ),
}
