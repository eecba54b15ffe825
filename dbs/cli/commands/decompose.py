"""``dbs decompose``: write a scene's low-rank part, and its sparse part on request."""

import json
from argparse import Namespace
from dataclasses import replace

import numpy as np

from dbs.cli.options import given, on_cluster, parameters_of, scene_of
from dbs.cli.outputs import inputs_of
from dbs.cli.text import note, show
from dbs.io.writing import check_scene_outputs, write_scenes
from dbs.methods.base import parse_parameters
from dbs.scene.bands import format_by
from dbs.selection import decompose as decomposition
from dbs.selection.summary import solving
from dbs.storage.location import Location


def decompose(arguments: Namespace) -> None:
    parameters = parameters_of(arguments)
    parse_parameters("thbscur", parameters)
    scene, paths = scene_of(arguments), given(arguments, "output", "sparse").values()
    targets, overwrite = [Location.of(path) for path in paths], arguments.overwrite
    inputs = inputs_of(arguments, scene)
    writers = check_scene_outputs(targets, arguments.format, overwrite=overwrite, inputs=inputs)
    floats = replace(scene, values=scene.values.astype(np.float32))  # As B and S are.
    for writer, target in zip(writers, targets, strict=True):
        writer.check(floats, target)
    with on_cluster(scene, arguments) as scene:
        request = given(arguments, "seed", "exclude", "sample", "screen", "checkpoint")
        parts = decomposition.decompose(scene, **request, **parameters)
        for why, bands in format_by((e["band"], e["reason"]) for e in parts.excluded).items():
            note(f"Left out ({why}): {bands}")
        wanted = (parts.low_rank, parts.sparse)[: len(targets)]
        declared = [part.assign_attrs(_FillValue=np.nan) for part in wanted]
        write_scenes(declared, targets, arguments.format, overwrite=overwrite)
        converged, steps = parts.converged, len(parts.history)
    for path in paths:
        note(f"Wrote {path}")
    summary = {"params": parts.params, "converged": converged, "steps": steps}
    show(json.dumps(summary) if arguments.json else solving(converged, steps))
