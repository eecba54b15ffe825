"""The commands that judge selections: arguments in, tables out."""

import json
from argparse import Namespace
from typing import Any

from dbs.assignments import parse_value
from dbs.cli.options import on_cluster, scene_of
from dbs.cli.outputs import inputs_of
from dbs.cli.text import note, show, table
from dbs.errors import InputError
from dbs.evaluation import evaluate as evaluating
from dbs.evaluation import tune as tuning
from dbs.evaluation.methods import GUIDED, methods_for
from dbs.evaluation.results import Row, known, tuning_rows
from dbs.evaluation.summary import Summary, with_spread
from dbs.io.text_tables import to_csv
from dbs.methods.base import method_for
from dbs.scene.bands import format_bands
from dbs.scene.scene import Scene
from dbs.selection.selection import Selection
from dbs.storage.location import Location
from dbs.storage.publish import check_output
from dbs.storage.text import write_text

_FORMAT_VERSION = 1
_PASSED_ON = (
    "column",
    "groups",
    "split",
    "train",
    "repeats",
    "block",
    "max_pixels",
    "seed",
    "exclude",
    "sample",
    "screen",
)
_SETTINGS_SHOWN = 10


def evaluate(arguments: Namespace) -> None:
    saved = {path: Selection.load(path) for path in arguments.selection or []}
    counts = arguments.k and [count for part in arguments.k for count in part]
    with on_cluster(_checked_scene(arguments), arguments) as scene:
        methods = {name: name for name in _method_names(arguments, scene)} | saved
        values = arguments.values[0] if len(arguments.values or []) == 1 else arguments.values
        results = evaluating.evaluate(
            scene,
            arguments.labels,
            methods,
            counts,
            values=values,
            target=arguments.target,
            **_options(arguments),
        )
    summary = Summary(results)
    _report(arguments, summary.head, summary.rows, f"{summary.title}\n\n{table(summary.columns)}")


def tune(arguments: Namespace) -> None:
    grid = _grid(arguments.grid or ["near"])
    with on_cluster(_checked_scene(arguments), arguments) as scene:
        results = tuning.tune(
            scene,
            arguments.labels,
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


def _method_names(arguments: Namespace, scene: Scene) -> list[str]:
    if not (arguments.method or arguments.selection):
        return [
            method_for(None, scene),
            *([GUIDED] if arguments.values or arguments.target else []),
        ]
    names = _names(arguments.method or [])
    return [each for name in names for each in (methods_for(scene) if name == "all" else [name])]


def _grid(items: list[str]) -> Any:
    if len(items) == 1 and "=" not in items[0]:
        return items[0]
    grid: dict[str, list[Any]] = {}
    for name, separator, values in (item.partition("=") for item in items):
        if not separator:
            raise InputError("--grid takes one preset, or items such as lambda1=0.01,0.1.")
        grid.setdefault(name.replace("-", "_"), []).extend(map(parse_value, values.split(",")))
    return grid


def _options(arguments: Namespace) -> dict[str, Any]:
    passed = {name: getattr(arguments, name) for name in _PASSED_ON}
    return passed | {"classifier": _names(arguments.classifier or ["svm"])}


def _checked_scene(arguments: Namespace) -> Scene:
    """The scene, once it is certain that the results can be written."""
    scene = scene_of(arguments)
    if arguments.output is not None:
        target = Location.of(arguments.output)
        if target.suffix not in (".csv", ".json"):
            raise InputError(f"The output {target} must end in .csv or .json.")
        check_output(target, overwrite=arguments.overwrite, inputs=inputs_of(arguments, scene))
    return scene


def _report(arguments: Namespace, head: dict[str, Any], rows: list[Row], summary: str) -> None:
    document = json.dumps({"format_version": _FORMAT_VERSION, **head, "results": rows})
    show(document if arguments.json else summary)
    if arguments.output is not None:
        text = to_csv(rows) if Location.of(arguments.output).suffix == ".csv" else f"{document}\n"
        write_text(arguments.output, text, overwrite=arguments.overwrite)
        note(f"Wrote {arguments.output}")


def _tuning_summary(head: dict[str, Any], rows: list[Row]) -> str:
    finished = [row for row in rows if row["bands"]]
    shown = sorted(finished, key=lambda row: -row["validation_accuracy"])[:_SETTINGS_SHOWN]
    columns = {
        n: [row[n] for row in shown] for n in rows[0] if not n.startswith(("validation", "bands"))
    }
    columns["validation %"] = [with_spread(row, "validation_accuracy") for row in shown]
    default = head["default_test_accuracy"]
    return (
        f"The best {len(shown)} of {len(rows)} settings; {len(rows) - len(finished)} diverged.\n\n"
        f"{table(columns)}\n\nThe first chose bands {format_bands(shown[0]['bands'])}.\n"
        f"On the held-out pixels it scores {head['test_accuracy']:.1f}%; the defaults "
        + ("diverge." if default is None else f"score {default:.1f}%.")
    )
