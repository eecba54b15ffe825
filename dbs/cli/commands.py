"""One function per command: arguments in, text out."""

import json
import sys
from argparse import Namespace
from contextlib import AbstractContextManager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import xarray as xr

from dbs.cli import summaries
from dbs.cli.text import printable
from dbs.cluster import ClusterOptions, connected
from dbs.demo import indian_pines
from dbs.errors import InputError
from dbs.graphs import ClusterRunner, current_runner
from dbs.io.location import Location
from dbs.io.opening import open_scene
from dbs.io.writing import check_scene_output, write_scene
from dbs.jobs.job import read_job
from dbs.jobs.running import preview_job, run_job
from dbs.scene.cube import Cube
from dbs.scene.description import describe
from dbs.selection.method import parse_parameters
from dbs.selection.result import Selection
from dbs.selection.selecting import select_bands


def select(arguments: Namespace) -> None:
    parameters = _method_parameters(arguments)
    parse_parameters(arguments.method, parameters)
    scene = _open(arguments)
    _check_output(arguments, scene)
    with _cluster(arguments):
        scene = _retiled(scene, arguments)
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
    print(json.dumps(selection.to_dict()) if arguments.json else summaries.of_selection(selection))


def info(arguments: Namespace) -> None:
    description = describe(Cube.of(_open(arguments)))
    print(json.dumps(description) if arguments.json else summaries.of_scene(description))


def apply(arguments: Namespace) -> None:
    selection, scene = Selection.load(arguments.selection), _open(arguments)
    _check_output(arguments, selection.apply(scene), arguments.selection)
    with _cluster(arguments):
        _write(selection.apply(_retiled(scene, arguments)), arguments)


def run(arguments: Namespace) -> int:
    job = read_job(arguments.job)
    cluster = _cluster_options(arguments, job.cluster)
    job = replace(job, cluster=cluster, overwrite=job.overwrite or arguments.overwrite)
    if arguments.dry_run:
        outcomes = preview_job(job)
    else:
        outcomes = run_job(job, lambda outcome: _note(summaries.of_outcome(outcome)))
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
    cube, folder = indian_pines(), Path(arguments.output)
    geotiff, reduced = folder / "indian_pines.tif", folder / "indian_pines_15.zarr"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
    check_scene_output(Location.of(reduced), None, overwrite=arguments.overwrite, inputs=())
    write_scene(cube, geotiff, overwrite=arguments.overwrite)
    _note(f"Wrote {geotiff}; selecting 15 bands on a local cluster of two workers.")
    with connected(ClusterOptions(workers=2)):
        scene = open_scene(geotiff)
        selection = select_bands(scene, 15)
        write_scene(selection.apply(scene), reduced, overwrite=arguments.overwrite)
    print(summaries.of_selection(selection))
    _note(f"Wrote {reduced}")


def _open(arguments: Namespace) -> xr.DataArray:
    names = ("variable", "band_axis", "wavelengths", "nodata", "mask", "window", "bbox", "tile")
    return open_scene(arguments.scene, **{name: getattr(arguments, name) for name in names})


def _retiled(scene: xr.DataArray, arguments: Namespace) -> xr.DataArray:
    """Opened again on a cluster, now that its workers' memory is known."""
    return _open(arguments) if isinstance(current_runner(), ClusterRunner) else scene


def _method_parameters(arguments: Namespace) -> dict[str, Any]:
    flags = {name: getattr(arguments, name) for name in ("pick", "max_iter", "tol")}
    return dict(arguments.set) | {name: value for name, value in flags.items() if value is not None}


def _cluster(arguments: Namespace) -> AbstractContextManager[None]:
    return connected(_cluster_options(arguments, ClusterOptions()))


def _cluster_options(arguments: Namespace, defaults: ClusterOptions) -> ClusterOptions:
    flags = {field.name: getattr(arguments, field.name, None) for field in fields(ClusterOptions)}
    return defaults.overridden({name: value for name, value in flags.items() if value is not None})


def _check_output(arguments: Namespace, scene: xr.DataArray, *other_inputs: str) -> None:
    if arguments.output is not None:
        target, inputs = Location.of(arguments.output), (*Cube.of(scene).files, *other_inputs)
        check_scene_output(target, arguments.format, overwrite=arguments.overwrite, inputs=inputs)
    elif arguments.format:
        raise InputError("--format needs an output; give -o OUT.")


def _write(scene: xr.DataArray, arguments: Namespace) -> None:
    write_scene(scene, arguments.output, format=arguments.format, overwrite=arguments.overwrite)
    _note(f"Wrote {arguments.output}")


def _note(message: str) -> None:
    print(printable(message), file=sys.stderr)
