"""From parsed flags to the scene and the cluster that they name."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

import xarray as xr

from dbs.execution import ClusterExecutor, current_executor
from dbs.execution.clusters import ClusterOptions, connect_cluster
from dbs.io.opening import open_scene

_READING = ("variable", "band_axis", "wavelengths", "nodata", "mask", "window", "bbox", "tile")


def scene_of(arguments: Namespace) -> xr.DataArray:
    return open_scene(arguments.scene, **{name: getattr(arguments, name) for name in _READING})


def cluster_of(arguments: Namespace, defaults: ClusterOptions) -> ClusterOptions:
    flags = {field.name: getattr(arguments, field.name, None) for field in fields(ClusterOptions)}
    return defaults.overridden({name: value for name, value in flags.items() if value is not None})


@contextmanager
def on_cluster(scene: xr.DataArray, arguments: Namespace) -> Iterator[xr.DataArray]:
    """Start or join the cluster, if any; the scene is then tiled anew for its workers' memory."""
    with connect_cluster(cluster_of(arguments, ClusterOptions())):
        yield scene_of(arguments) if isinstance(current_executor(), ClusterExecutor) else scene
