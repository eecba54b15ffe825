"""`write_scene`."""

from collections.abc import Iterable
from typing import Any

from dbs.errors import InputError
from dbs.execution.clusters import open_executor
from dbs.execution.progress import showing
from dbs.io.storage.location import Location, PathOrUrl
from dbs.io.storage.staging import check_output, staged
from dbs.io.writers.interface import Writer, find_writer
from dbs.scene.scene import Scene


def write_scene(
    scene: Any,
    path: PathOrUrl,
    *,
    format: str | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Write a scene's stored values, with its grid and band metadata, tile by tile.

    The output appears only when it is whole.

    Parameters
    ----------
    path
        A path or an fsspec URL.
    format
        ``zarr`` (format 2), ``zarr3``, ``geotiff``, ``cog`` or ``envi``; by default, what the
        path's ending suggests.
    overwrite
        Replace an existing output, once the new one is whole. Never the scene's own files.
    """
    scene, target = Scene.of(scene), Location.of(path, storage_options)
    writer = check_scene_output(target, format, overwrite=overwrite, inputs=scene.files)
    files = writer.files(target)
    sidecars = [files[0].sibling(files[0].name + ending) for ending in writer.sidecars]
    stale = [file for file in sidecars if file not in files and str(file) not in scene.files]
    with (
        showing(progress),
        staged(files, stale, remotely=writer.writes_remotely) as folder,
        open_executor() as executor,
    ):
        writer.write(executor, scene, folder.child(files[0].name))


def check_scene_output(
    target: Location, format: str | None, *, overwrite: bool, inputs: Iterable[str]
) -> Writer:
    """The writer for an output that can be written; to be called before any long work."""
    writer, inputs = find_writer(target, format), list(inputs)
    for file in writer.files(target):
        check_output(file, overwrite=overwrite, inputs=inputs)
    # Readers take a header beside a raster for that raster's own.
    headers = {file.url for file in writer.files(target) if file.suffix == ".hdr"}
    for file in map(Location.of, inputs):
        if file.sibling(f"{file.stem}.hdr").url in headers:
            raise InputError(f"The header of {target} would be taken for that of the input {file}.")
    return writer
