"""Groups of flags that several commands share."""

import argparse
from contextlib import suppress
from typing import Any

from dbs.assignments import parse_value


def add_json(parser: Any, summary: str) -> None:
    parser.add_argument("--json", action="store_true", help=summary)


def add_verbose(parser: Any, default: Any) -> None:
    parser.add_argument(
        "-v",
        "--verbose",
        action="store_true",
        default=default,
        help="log what dbs chooses and retries, on standard error",
    )


def add_overwrite(parser: Any) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")


def add_output(parser: argparse.ArgumentParser, scene: str, *, required: bool) -> Any:
    """Returns the group, for the command's other outputs."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        required=required,
        metavar="OUT",
        help=f"write {scene} to OUT.zarr, OUT.tif or OUT.bsq; from a table, to OUT.csv",
    )
    group.add_argument(
        "--format", help="zarr, zarr3, geotiff, cog, envi, csv or tsv; default: by OUT's ending"
    )
    add_overwrite(group)
    return group


def add_reading(parser: argparse.ArgumentParser) -> None:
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


def add_cluster(parser: argparse.ArgumentParser) -> None:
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


def add_guide(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("guide (default: none; no labels are needed)")
    truth = "a raster, polygons, points, or a column of the table"
    group.add_argument("--labels", metavar="TRUTH", help=f"classes to tell apart: {truth}")
    group.add_argument("--values", metavar="TRUTH", help="measured values to predict, likewise")
    group.add_argument(
        "--target", metavar="SPECTRA", help="spectra to detect: a CSV or an ENVI spectral library"
    )
    group.add_argument("--column", metavar="NAME", help="of that file; several as A,B")
    add_groups(group)


def add_groups(parser: Any) -> None:
    parser.add_argument(
        "--groups",
        metavar="NAME|FILE",
        help="samples to keep together when scoring, such as replicates: a column or a raster",
    )


def add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument(
        "--method",
        help="thbscur (default), max-info (default for tables), uniform, e-fdpc, fngbs, "
        "sr-ssim, mgsr, mhbscur, ocf or onr",
    )
    group.add_argument(
        "--pick", help="the band that stands for a group: informative (default) or centroid"
    )
    group.add_argument(
        "--keep", action="append", metavar="BANDS", help="always choose these: 1-5,660nm"
    )


def add_screening(parser: Any) -> None:
    parser.add_argument(
        "--no-screen",
        dest="screen",
        action="store_false",
        help="count undeclared fill, blended edges, saturation and glints as data",
    )


def add_counting(parser: argparse.ArgumentParser, *, exclusion: str) -> None:
    group = parser.add_argument_group("which bands and pixels count")
    group.add_argument(
        "--exclude", action="append", metavar="BANDS", help=f"{exclusion}: 1-5,1340-1450nm"
    )
    group.add_argument(
        "--sample",
        type=float,
        metavar="SHARE",
        help="take the statistics from this share of the file's blocks, such as 0.05",
    )
    add_screening(group)
    group.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of every random choice; default: 0"
    )


def add_solving(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("solving")
    group.add_argument(
        "--patch",
        type=parse_value,
        metavar="N|scene",
        help="side of the patches that are solved, in pixels; 'scene' for a single one",
    )
    group.add_argument("--transform", help="along the bands: fourier (default) or principal")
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
    group.add_argument(
        "--checkpoint", metavar="DIR", help="save work in this folder or URL, and resume from it"
    )


def add_judging(parser: argparse.ArgumentParser, *, train: float, repeats: int) -> None:
    group = parser.add_argument_group("scoring")
    group.add_argument("--column", metavar="NAME", help="of the polygons, points or table")
    add_groups(group)
    group.add_argument(
        "--classifier",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="svm (default), knn, cnn, or any of scikit-learn's, such as SVC:C=1e4,gamma=0.5",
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
    add_counting(parser, exclusion="never choose these")
    group = parser.add_argument_group("output")
    add_json(group, "print the results as JSON")
    group.add_argument("-o", "--output", metavar="OUT", help="OUT.csv or OUT.json")
    add_overwrite(group)
    add_reading(parser)
    add_cluster(parser)


def _number(text: str) -> float:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    raise argparse.ArgumentTypeError(f"expected a number, not {text!r}")
