"""A checkpoint folder: which of its contents are this run's."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dbs.errors import InputError, warn
from dbs.execution import Executor
from dbs.io.storage.location import Location
from dbs.io.storage.object_stores import check_writable
from dbs.io.storage.records import FORMAT_VERSION, RecordFolder
from dbs.methods.interface import find_method, parse_parameters, stated_parameters
from dbs.scene.scene import Scene
from dbs.selection.digests import digest, scene_digest
from dbs.selection.request import Request


def open_checkpoints(
    executor: Executor,
    scenes: Sequence[Scene],
    method: str,
    keywords: Mapping[str, Any],
    request: Request,
) -> tuple[list[RecordFolder], Any]:
    """A folder per scene, and the parameters to run with.

    If the same command left a checkpoint of version 1, they are those that go on with its solve.
    """
    parameters = parse_parameters(method, keywords)
    if request.checkpoint is None:
        return [], parameters
    location = Location.of(request.checkpoint)
    if not location.is_local:
        check_writable(location.child("checkpoint"))
    candidates = request.candidates(scenes).positions
    pixels = [scene_digest(executor, scene.take(candidates)) for scene in scenes]
    known = find_method(method)
    saved = known.saved_parameters and stated_parameters(parameters, known.saved_parameters)
    owner = digest([FORMAT_VERSION, pixels, saved, request.seed, request.pass_options.stated])
    try:
        present = RecordFolder(location, "").children()
        as_before = None if request.pass_options.stated else known.as_in_version_1(keywords)
        first_fields = known.saved_parameters and stated_parameters(
            parameters, known.saved_parameters, version_1_only=True
        )
        first_owner = digest([pixels, first_fields, request.seed])
        if as_before is not None and first_owner in present and owner not in present:
            owner, parameters = first_owner, parse_parameters(method, as_before)
        if owner not in present and any(re.fullmatch("[0-9a-f]{16}", name) for name in present):
            warn(
                f"{location} holds a checkpoint of another scene or other parameters; "
                "it was not used."
            )
        own = RecordFolder(location.child(owner), owner)
        folders = [own.child(f"scene-{n}", f"scene-{n}") for n in range(len(scenes))]
        for folder in folders:
            folder.make()
    except OSError as error:
        raise InputError(
            f"The checkpoint folder {location} cannot be used: {error.strerror or error}."
        ) from error
    return folders, parameters
