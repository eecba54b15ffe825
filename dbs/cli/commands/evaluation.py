"""The commands that judge selections: arguments in, tables out."""

import json
from argparse import Namespace
from typing import Any

import xarray as xr

from dbs.assignments import parse_value
from dbs.cli.options import on_cluster, scene_of
from dbs.cli.text import note, table
from dbs.errors import InputError
from dbs.evaluation import evaluating, tuning
from dbs.evaluation.labelled import open_labels
from dbs.evaluation.rows import Row, evaluation_rows, known, tuning_rows
from dbs.io.storage.location import Location
from dbs.io.storage.staging import check_output
from dbs.io.storage.text_files import write_text
from dbs.io.tables import to_csv
from dbs.methods.interface import method_names
from dbs.scene.band_lists import format_bands
from dbs.scene.scene import Scene
from dbs.scene.windows import find_extent
from dbs.selection.selection import Selection

_FORMAT_VERSION = 1
_PASSED_ON = ("split", "train", "repeats", "block", "max_pixels", "seed", "exclude", "screen")
_SETTINGS_SHOWN = 10


def evaluate(arguments: Namespace) -> None:
    saved = {path: Selection.load(path) for path in arguments.selection or []}
    names = _method_names(arguments.method or ([] if saved else ["thbscur"]))
    counts = arguments.k and [count for part in arguments.k for count in part]
    with on_cluster(_checked_scene(arguments, *saved), arguments) as scene:
        methods = {name: name for name in names} | saved
        results = evaluating.evaluate(
            scene, _labels(arguments), methods, counts, **_options(arguments)
        )
    rows = evaluation_rows(results)
    head = results.attrs
    if "trained_share" in results:
        head = head | {"trained_share": float(results["trained_share"].mean())}
    _report(arguments, head, rows, _evaluation_summary(head, rows))


def tune(arguments: Namespace) -> None:
    grid = _grid(arguments.grid or ["near"])
    with on_cluster(_checked_scene(arguments), arguments) as scene:
        results = tuning.tune(
            scene,
            _labels(arguments),
            arguments.k,
            grid,
            method=arguments.method,
            **_options(arguments),
        )
    outcome = {name: known(results[name]) for name in ("test_accuracy", "default_test_accuracy")}
    head, rows = results.attrs | {"best": int(results["best"])} | outcome, tuning_rows(results)
    _report(arguments, head, rows, _tuning_summary(head, rows))


def _names(items: list[str]) -> list[str]:
    """Commas part names, unless parameters follow."""
    return [name for item in items for name in ([item] if ":" in item else item.split(","))]


def _method_names(items: list[str]) -> list[str]:
    return [
        each for name in _names(items) for each in (method_names() if name == "all" else [name])
    ]


def _grid(items: list[str]) -> Any:
    if len(items) == 1 and "=" not in items[0]:
        return items[0]
    grid: dict[str, list[Any]] = {}
    for name, separator, values in (item.partition("=") for item in items):
        if not separator:
            raise InputError("--grid takes one preset, or items such as lambda1=0.01,0.1.")
        grid.setdefault(name.replace("-", "_"), []).extend(map(parse_value, values.split(",")))
    return grid


def _labels(arguments: Namespace) -> Any:
    """Like a mask, labels cover the whole scene, and a window is cut from both."""
    if arguments.labels is None or not (arguments.window or arguments.bbox):
        return arguments.labels
    whole = Scene.of(scene_of(Namespace(**vars(arguments) | {"window": None, "bbox": None})))
    rows, columns = find_extent(whole.shape, whole.grid, arguments.window, arguments.bbox)
    return open_labels(arguments.labels, whole)[
        rows.start : rows.stop, columns.start : columns.stop
    ]


def _options(arguments: Namespace) -> dict[str, Any]:
    passed = {name: getattr(arguments, name) for name in _PASSED_ON}
    return passed | {"classifier": _names(arguments.classifier or ["svm"])}


def _checked_scene(arguments: Namespace, *other_inputs: str) -> xr.DataArray:
    """The scene, once it is certain that the results can be written."""
    scene = scene_of(arguments)
    if arguments.output is not None:
        target = Location.of(arguments.output)
        if target.suffix not in (".csv", ".json"):
            raise InputError(f"The output {target} must end in .csv or .json.")
        inputs = (*Scene.of(scene).files, arguments.wavelengths, *other_inputs)
        check_output(target, overwrite=arguments.overwrite, inputs=filter(None, inputs))
    return scene


def _report(arguments: Namespace, head: dict[str, Any], rows: list[Row], summary: str) -> None:
    document = json.dumps({"format_version": _FORMAT_VERSION, **head, "results": rows})
    print(document if arguments.json else summary)
    if arguments.output is not None:
        text = to_csv(rows) if Location.of(arguments.output).suffix == ".csv" else f"{document}\n"
        write_text(arguments.output, text, overwrite=arguments.overwrite)
        note(f"Wrote {arguments.output}")


def _evaluation_summary(head: dict[str, Any], rows: list[Row]) -> str:
    columns = {name: [row.get(name) for row in rows] for name in ("method", "k", "classifier")}
    title = "Without labels: the share of the scene's signal that the bands rebuild."
    if "repeats" in head:
        title = (
            "{pixels} pixels in {classes} classes; {trained_share:.0%} training; "
            "mean and standard deviation over {repeats} splits ({split})."
        ).format(**head)
        columns["overall %"] = [_with_spread(row, "overall_accuracy") for row in rows]
        columns["average %"] = [_with_spread(row, "average_accuracy") for row in rows]
        columns["kappa"] = [_with_spread(row, "kappa", digits=3) for row in rows]
    columns["rebuilt %"] = [f"{100 * row['rebuilt_signal']:.2f}" for row in rows]
    return f"{title}\n\n{table(columns)}"


def _tuning_summary(head: dict[str, Any], rows: list[Row]) -> str:
    finished = [row for row in rows if row["bands"]]
    shown = sorted(finished, key=lambda row: -row["validation_accuracy"])[:_SETTINGS_SHOWN]
    columns = {
        n: [row[n] for row in shown] for n in rows[0] if not n.startswith(("validation", "bands"))
    }
    columns["validation %"] = [_with_spread(row, "validation_accuracy") for row in shown]
    default = head["default_test_accuracy"]
    return (
        f"The best {len(shown)} of {len(rows)} settings; {len(rows) - len(finished)} diverged.\n\n"
        f"{table(columns)}\n\nThe first chose bands {format_bands(shown[0]['bands'])}.\n"
        f"On the held-out pixels it scores {head['test_accuracy']:.1f}%; the defaults "
        + ("diverge." if default is None else f"score {default:.1f}%.")
    )


def _with_spread(row: Row, name: str, digits: int = 1) -> str | None:
    parts = [f"{row[key]:.{digits}f}" for key in (name, f"{name}_std") if row[key] is not None]
    return " ± ".join(parts) or None
