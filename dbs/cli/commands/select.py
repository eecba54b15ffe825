"""``dbs select``: choose bands, and write the reduced scene or scenes."""

import glob
import json
from argparse import Namespace
from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory

from dbs.cli.options import cluster_of, given, on_cluster, parameters_of, reading_of, scene_of
from dbs.cli.outputs import check_output_flags, check_page, write_output, write_page
from dbs.cli.text import note, printable, show, table
from dbs.errors import InputError
from dbs.execution.clusters import ClusterOptions
from dbs.io.formats.base import Hints, writer_suffixes
from dbs.io.scene_folders import scenes_in
from dbs.methods.base import method_for, parse_parameters
from dbs.selection import summary
from dbs.selection.select import select_bands
from dbs.selection.selection import Selection
from dbs.storage.location import Location, split_query

_REQUEST = (
    *("method", "seed", "exclude", "keep", "sample", "screen", "checkpoint"),
    *("labels", "values", "target", "groups", "column"),
)


def select(arguments: Namespace) -> int:
    if len(scenes := _scenes(arguments)) > 1 or _is_pattern(scenes[0]) or _is_folder(arguments):
        selection, status = _select_for_all(scenes, arguments)
    else:
        selection, status = _select_for_one(Namespace(scene=scenes[0], **vars(arguments))), 0
    show(json.dumps(selection.to_dict()) if arguments.json else summary_of(selection))
    return status


def _scenes(arguments: Namespace) -> list[str]:
    first, *others = arguments.scenes
    if others or _is_pattern(first):
        return [first, *others]
    found = scenes_in(path := Location.of(first), Hints(arguments.variable, arguments.band_axis))
    return [scene.url for scene in found] if found != [path] else [first]


def _is_pattern(path: str) -> bool:
    location = Location.of(path)
    return glob.has_magic(split_query(path).path) and not location.exists()


def _is_folder(arguments: Namespace) -> bool:
    """Whether the output is one; a shell's pattern may have matched a single scene."""
    return bool(arguments.output and not (arguments.format or Location.of(arguments.output).suffix))


def _select_for_one(arguments: Namespace) -> Selection:
    parameters, scene = parameters_of(arguments), scene_of(arguments)
    # All that can be refused is, before a cluster starts.
    parse_parameters(method_for(arguments.method, scene), parameters)
    check_output_flags(arguments, scene)
    with on_cluster(scene, arguments) as scene:
        selection: Selection = select_bands(
            scene, arguments.k, **given(arguments, *_REQUEST), **parameters
        )
        if arguments.output:
            write_output(selection.apply(scene), arguments)
    if arguments.report is not None:
        write_page(selection, arguments.report, Location.of(arguments.scene).name, arguments)
    return selection


def _select_for_all(scenes: list[str], arguments: Namespace) -> tuple[Selection, int]:
    """As a shared job. Without an output, its folder is a scratch one."""
    # Imported here, as a single scene needs none of it.
    from dbs.cli.commands.run import announce, job_summary
    from dbs.jobs.job import Job, checked
    from dbs.jobs.manifest import FAILED
    from dbs.jobs.run import run_job
    from dbs.jobs.scenes import without_sidecars

    here, output = Location.of("."), arguments.output
    if output is None and arguments.format:
        raise InputError("--format needs an output; give -o OUT.")
    if output is not None and Location.of(output).suffix in writer_suffixes():
        raise InputError(
            f"With several scenes, -o names a folder, which gets an output for each; {output} "
            "looks like a file. Drop its ending, and give `format=` for another than zarr."
        )
    job = Job(
        file=None,
        base=here,
        patterns=without_sidecars(scenes),
        folder=Location.of(output) if output else here,
        cluster=cluster_of(arguments, ClusterOptions()),
        reading={key: value for key, value in reading_of(arguments).items() if value is not None},
        k=arguments.k,
        parameters=parameters_of(arguments),
        shared=True,
        **given(arguments, *_REQUEST, "format", "overwrite", "report"),
    )
    if output is not None:
        outcomes, selection = run_job(checked(job), partial(announce, arguments))
        note(job_summary(job, outcomes))
    else:
        if arguments.report is not None:
            check_page(arguments.report, arguments, scenes)
        with TemporaryDirectory(prefix="dbs-") as folder:
            job = replace(job, folder=Location.of(folder), format="none", report=None)
            outcomes, selection = run_job(checked(job), lambda outcome: None)
        for outcome in outcomes:
            if outcome.error or outcome.warnings:
                announce(arguments, outcome)
    failures = [outcome.error for outcome in outcomes if outcome.status == FAILED]
    if selection is None:
        raise InputError(f"No bands were chosen: {failures[0]}")
    if output is None and arguments.report is not None:
        write_page(
            selection, arguments.report, f"{len(outcomes) - len(failures)} scenes", arguments
        )
    return selection, int(bool(failures))


def summary_of(selection: Selection) -> str:
    record = selection.to_dict()
    remarks = "\n".join(map(printable, summary.remarks(record)))
    return "\n\n".join([summary.headline(record), table(summary.chosen_columns(record)), remarks])
