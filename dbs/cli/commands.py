"""The commands that describe and reduce scenes: arguments in, text out."""

import json
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import xarray as xr

from dbs.assignments import parse_assignment
from dbs.cli import summaries
from dbs.cli.options import cluster_of, on_cluster, scene_of
from dbs.cli.text import note
from dbs.demo import indian_pines
from dbs.errors import InputError
from dbs.execution.clusters import ClusterOptions, connect_cluster
from dbs.io.opening import open_scene
from dbs.io.storage.location import Location, PathOrUrl
from dbs.io.writing import check_scene_output, write_scene
from dbs.jobs.job import read_job
from dbs.jobs.running import preview_job, run_job
from dbs.methods.interface import parse_parameters
from dbs.report.page import check_report, write_report
from dbs.scene.description import describe
from dbs.scene.scene import Scene
from dbs.selection.selecting import select_bands
from dbs.selection.selection import Selection


def select(arguments: Namespace) -> None:
    parameters = _method_parameters(arguments)
    parse_parameters(arguments.method, parameters)
    scene = scene_of(arguments)
    _check_output(arguments, scene)
    if arguments.report is not None:
        others = filter(None, (*Scene.of(scene).files, arguments.wavelengths, arguments.output))
        check_report(Location.of(arguments.report), overwrite=arguments.overwrite, inputs=others)
    with on_cluster(scene, arguments) as scene:
        selection = select_bands(
            scene,
            arguments.k,
            method=arguments.method,
            seed=arguments.seed,
            exclude=arguments.exclude,
            keep=arguments.keep,
            checkpoint=arguments.checkpoint,
            **parameters,
        )
        if arguments.output:
            _write(selection.apply(scene), arguments)
    if arguments.report is not None:
        _report(selection, arguments.report, arguments.scene, arguments)
    print(json.dumps(selection.to_dict()) if arguments.json else summaries.of_selection(selection))


def info(arguments: Namespace) -> None:
    description = describe(Scene.of(scene_of(arguments)))
    print(json.dumps(description) if arguments.json else summaries.of_scene(description))


def apply(arguments: Namespace) -> None:
    selection, scene = Selection.load(arguments.selection), scene_of(arguments)
    _check_output(arguments, selection.apply(scene), arguments.selection)
    with on_cluster(scene, arguments) as scene:
        _write(selection.apply(scene), arguments)


def run(arguments: Namespace) -> int:
    job = read_job(arguments.job)
    cluster = cluster_of(arguments, job.cluster)
    job = replace(
        job,
        cluster=cluster,
        overwrite=job.overwrite or arguments.overwrite,
        report=arguments.report or job.report,
    )
    if arguments.dry_run:
        outcomes = preview_job(job)
    else:
        outcomes = run_job(job, lambda outcome: note(summaries.of_outcome(outcome)))
    if arguments.json:
        print(json.dumps({"scenes": [asdict(outcome) for outcome in outcomes]}))
    else:
        print(
            summaries.of_plan(job, outcomes)
            if arguments.dry_run
            else summaries.of_job(job, outcomes)
        )
    return int(any(outcome.status == "failed" for outcome in outcomes))


def demo(arguments: Namespace) -> None:
    pines, folder = indian_pines(), Path(arguments.output)
    geotiff, reduced = folder / "indian_pines.tif", folder / "indian_pines_15.zarr"
    report = reduced.with_suffix(".html")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
    check_scene_output(Location.of(reduced), None, overwrite=arguments.overwrite, inputs=())
    check_report(Location.of(report), overwrite=arguments.overwrite)
    write_scene(pines, geotiff, overwrite=arguments.overwrite)
    note(f"Wrote {geotiff}; selecting 15 bands on a local cluster of two workers.")
    with connect_cluster(ClusterOptions(workers=2)):
        scene = open_scene(geotiff)
        selection = select_bands(scene, 15)
        write_scene(selection.apply(scene), reduced, overwrite=arguments.overwrite)
    print(summaries.of_selection(selection))
    note(f"Wrote {reduced}")
    _report(selection, report, geotiff, arguments)


def _method_parameters(arguments: Namespace) -> dict[str, Any]:
    flags = {name: getattr(arguments, name) for name in ("pick", "max_iter", "tol")}
    return dict(map(parse_assignment, arguments.set)) | {
        name: value for name, value in flags.items() if value is not None
    }


def _check_output(arguments: Namespace, scene: xr.DataArray, *other_inputs: str) -> None:
    if arguments.output is not None:
        target, inputs = Location.of(arguments.output), (*Scene.of(scene).files, *other_inputs)
        check_scene_output(target, arguments.format, overwrite=arguments.overwrite, inputs=inputs)
    elif arguments.format:
        raise InputError("--format needs an output; give -o OUT.")


def _write(scene: xr.DataArray, arguments: Namespace) -> None:
    write_scene(scene, arguments.output, format=arguments.format, overwrite=arguments.overwrite)
    note(f"Wrote {arguments.output}")


def _report(selection: Selection, path: PathOrUrl, scene: PathOrUrl, arguments: Namespace) -> None:
    write_report(selection, path, title=Location.of(scene).name, overwrite=arguments.overwrite)
    note(f"Wrote {path}")
