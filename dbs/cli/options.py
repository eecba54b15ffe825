"""From parsed flags to the scene, the parameters and the cluster that they name."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from dbs.assignments import parse_assignment
from dbs.execution.clusters import ClusterOptions, connect_cluster
from dbs.io.opening import open_within_file
from dbs.io.staging.copies import keeping_copies
from dbs.scene.scene import Scene

_READING = ("variable", "band_axis", "wavelengths", "nodata", "mask", "window", "bbox", "tile")
_PARAMETERS = ("pick", "patch", "transform", "max_iter", "tol")


def reading_of(arguments: Namespace) -> dict[str, Any]:
    """As keywords of `open_scene`."""
    return {name: getattr(arguments, name) for name in _READING}


def scene_of(arguments: Namespace) -> Scene:
    """Taken apart once; the public functions take a `Scene` as it is."""
    return open_within_file(arguments.scene, **reading_of(arguments))


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that the command has and the user gave."""
    flags = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in flags.items() if value is not None}


def parameters_of(arguments: Namespace) -> dict[str, Any]:
    """The method's parameters; a flag overrides ``--set``."""
    return dict(map(parse_assignment, arguments.set)) | given(arguments, *_PARAMETERS)


def cluster_of(arguments: Namespace, defaults: ClusterOptions) -> ClusterOptions:
    return defaults.overridden(given(arguments, *(field.name for field in fields(ClusterOptions))))


@contextmanager
def on_cluster(scene: Scene, arguments: Namespace) -> Iterator[Scene]:
    """Start or join the cluster, if any; the scene is then tiled anew for its workers' memory."""
    cluster = cluster_of(arguments, ClusterOptions())
    # What is decoded to choose the bands then serves to write them.
    with connect_cluster(cluster) as is_connected, keeping_copies():
        yield scene_of(arguments) if is_connected else scene
