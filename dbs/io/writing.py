"""`write_scene`, and `write_scenes` for several that come from one computation."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from dbs.aliases import PathOrUrl, SceneLike
from dbs.errors import InputError
from dbs.execution.clusters import open_executor
from dbs.execution.executors import Executor
from dbs.execution.map_tiles import visit_chunks
from dbs.execution.progress import bar, showing
from dbs.execution.streaming import Chunk
from dbs.io.formats.base import Sink, Writer, find_writer, fitted_to
from dbs.io.staging.copies import keeping_copies, prepare_reading
from dbs.io.staging.plan import ONE_PASS
from dbs.io.text_tables import is_table_file
from dbs.scene.scene import Scene
from dbs.scene.source import given_of, reads_of
from dbs.scene.tiles import Tile, Window, halved_to, spans_of, tile_pixels, tile_shape
from dbs.storage.inputs import Inputs
from dbs.storage.location import Location
from dbs.storage.publish import check_output, staged

_FEW_TILES = 1024


class _Output(NamedTuple):
    """One tile of one sink."""

    sink: Sink
    window: Window
    chunk: Chunk


def write_scene(
    scene: SceneLike,
    path: PathOrUrl,
    *,
    format: str | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Write a scene's stored values, with its place, mask and band metadata, tile by tile.

    The output appears only when it is whole. What its format cannot hold gets a warning.

    Parameters
    ----------
    scene : DataArray, Dataset, array or DataFrame
        As for `select_bands`; often the result of `Selection.apply`.
    path : path or URL
        A path or an fsspec URL.
    format : str, optional
        ``zarr`` (format 2), ``zarr3``, ``geotiff``, ``cog`` or ``envi``, and for a table
        ``csv`` or ``tsv``; by default, what the path's ending suggests.
    overwrite : bool, default False
        Replace an existing output, once the new one is whole. Never the scene's own files.
    progress : bool, optional
        Whether to show a progress bar; by default, in terminals and notebooks only.
    storage_options : dict, optional
        Passed to fsspec.

    Raises
    ------
    InputError
        If the output exists and `overwrite` is false, is one of the scene's own files, or
        has a format that is unknown or cannot hold the scene.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 3, method="uniform")
    >>> dbs.write_scene(selection.apply(cube), "reduced.tif")
    >>> dbs.open_scene("reduced.tif").shape, dbs.Selection.load("reduced.tif").bands
    ((3, 20, 20), [3, 7, 11])
    """
    with showing(progress):
        write_scenes([scene], [Location.of(path, storage_options)], format, overwrite=overwrite)


def write_scenes(
    scenes: Sequence[Any],
    targets: Sequence[Location],
    format: str | None,
    *,
    overwrite: bool,
    executor: Executor | None = None,
) -> None:
    """Write each scene to its target. What they share is computed once; none appears early.

    A job passes its `executor`; any other call opens its own.
    """
    scenes = [Scene.of(scene) for scene in scenes]
    inputs = [file for scene in scenes for file in scene.files]
    writers = check_scene_outputs(targets, format, overwrite=overwrite, inputs=inputs)
    for writer, scene, target in zip(writers, scenes, targets, strict=True):
        writer.check(scene, target)
    with ExitStack() as stack:
        drafts = [
            stack.enter_context(_draft_of(target, writer, inputs))
            for target, writer in zip(targets, writers, strict=True)
        ]
        executor = executor or stack.enter_context(open_executor())
        stack.enter_context(keeping_copies())
        scenes = [_in_own_tiles(prepare_reading(executor, scene, ONE_PASS)) for scene in scenes]
        sinks = [
            sink
            for writer, scene, draft in zip(writers, scenes, drafts, strict=True)
            for sink in stack.enter_context(writer.create(fitted_to(writer, scene), draft))
        ]
        _fill(executor, sinks)


def check_scene_outputs(
    targets: Sequence[Location], format: str | None, *, overwrite: bool, inputs: Sequence[str]
) -> list[Writer]:
    """As `check_scene_output`; and no output may touch the files of another."""
    writers = [check_scene_output(t, format, overwrite=overwrite, inputs=inputs) for t in targets]
    for (a, a_writer), (b, b_writer) in combinations(zip(targets, writers, strict=True), 2):
        # A reader also looks for a header under each one's stem.
        a_files, b_files = (
            [
                *writer.files(target),
                *_sidecars(target, writer),
                target.sibling(f"{target.stem}.hdr"),
            ]
            for target, writer in ((a, a_writer), (b, b_writer))
        )
        pairs = *product(a_writer.files(a), b_files), *product(b_writer.files(b), a_files)
        if any(Inputs([other.url]).touched_by(file) for file, other in pairs):
            raise InputError(f"The outputs {a} and {b} would share a file; name them apart.")
    return writers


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
        if file.sibling(f"{file.stem}.hdr").url in headers and not is_table_file(file):
            raise InputError(f"The header of {target} would be taken for that of the input {file}.")
    return writer


def _sidecars(target: Location, writer: Writer) -> list[Location]:
    data = writer.files(target)[0]
    return [data.sibling(data.name + ending) for ending in writer.sidecars]


@contextmanager
def _draft_of(target: Location, writer: Writer, inputs: list[str]) -> Iterator[Location]:
    files = writer.files(target)
    stale = [f for f in _sidecars(target, writer) if f not in files and str(f) not in inputs]
    with staged(files, stale, remotely=writer.writes_remotely) as folder:
        yield folder.child(files[0].name)


def _in_own_tiles(scene: Scene) -> Scene:
    """Tiles that suit a zarr's chunks: none too large, nor a lazy array's many small ones."""
    tile = scene.tile_size
    if scene.values.npartitions > _FEW_TILES and not reads_of(given_of(scene.original).array):
        tile = tile_shape(scene.shape, tile, scene.pixel_bytes)
    tile = halved_to(2 * tile_pixels(scene.pixel_bytes), tile)
    if tile == scene.tile_size:
        return scene
    return scene.with_values(scene.values.rechunk((-1, *tile)))


def _fill(executor: Executor, sinks: list[Sink]) -> None:
    """Stream the tiles into the sinks. Where workers write them, only the news comes here."""
    arrays = [
        visit_chunks(sink.write, sink.values, None, "write") if sink.on_workers else sink.values
        for sink in sinks
    ]
    outputs = [
        output
        for sink, array in zip(sinks, arrays, strict=True)
        for output in _outputs(sink, array.name)
    ]
    # All sinks advance over the scene together, so what they share is soon let go.
    _, height, width = np.max([sink.values.chunksize for sink in sinks], axis=0).tolist()
    outputs.sort(key=lambda o: (o.window.rows[-1] // height, o.window.columns[-1] // width))
    with (
        bar("Writing", len(outputs), "tile") as progress,
        closing(executor.stream(arrays, [output.chunk for output in outputs])) as results,
    ):
        for output, values in zip(outputs, results, strict=True):
            if not output.sink.on_workers:
                output.sink.write(Tile(np.asarray(values), corner=output.window.corner))
            progress.update()


def _outputs(sink: Sink, name: str) -> Iterator[_Output]:
    rows, columns = map(spans_of, sink.values.chunks[1:])
    pixel_bytes = len(sink.values) * sink.values.itemsize
    for i, j in np.ndindex(len(rows), len(columns)):
        if (window := Window(rows[i], columns[j])).area:
            yield _Output(sink, window, Chunk((name, 0, i, j), window.area * pixel_bytes))
