"""A folder that may hold several scenes: which they are, and which cubes are passed over."""

from collections.abc import Collection
from contextlib import suppress

from dbs.errors import InputError, collecting_warnings, some_of, warn
from dbs.io.formats import envi, gdal, product
from dbs.io.formats import folder as one_scene
from dbs.io.formats.base import Hints, find_reader, opening_errors, read_stored
from dbs.io.formats.folder import (
    MOST_PREVIEW_BANDS,
    PICTURES,
    are_side_layers,
    is_output_folder,
    levels_of,
    search,
    without_sides,
)
from dbs.io.table_files import DELIMITED, WORKBOOKS, table_suffix
from dbs.storage.location import Location
from dbs.storage.zarr_stores import is_store


def scenes_in(folder: Location, hints: Hints) -> list[Location]:
    """The scenes of a folder's first level that has any. Of one scene, what was given."""
    scenes, passed_over = [folder], []
    # Whatever is wrong with it is said when it is opened.
    with suppress(InputError), opening_errors(folder), collecting_warnings([]):
        if folder.kind() == "directory" and not is_store(folder):
            try:
                taken = list(one_scene.read(folder, hints).files)
            except (InputError, OSError):
                taken = scenes = _several_scenes(folder, hints) or scenes
            passed_over = _passed_over(folder, taken, hints, are_scenes=len(scenes) > 1)
    if passed_over:
        warn(
            f"These were passed over, as they lie deeper in {folder} than its scenes, or are named "
            f"like masks or quality layers: {some_of(passed_over, 5)}. If they are scenes too, "
            "give a pattern, such as 'FOLDER/**/*.tif'."
        )
    return scenes


def _several_scenes(folder: Location, hints: Hints) -> list[Location]:
    try:
        entries, candidates = search(folder)
    except InputError:
        return [file for file in folder.children() if table_suffix(file) in DELIMITED + WORKBOOKS]
    files = without_sides(candidates)
    counts = {file.url: _count_bands(file, hints) for file in files}
    kinds = (
        [file for file in entries if product.is_dlr_metadata(file)],
        [file for file in files if counts[file.url] > MOST_PREVIEW_BANDS],
        [file for file in files if counts[file.url] > 1 and file.suffix not in PICTURES],
        list({file.parent.url: file.parent for file in files}.values()),  # A file per band.
    )
    return next((scenes for scenes in kinds if len(scenes) > 1), [])


def _passed_over(
    folder: Location, taken: Collection[Location], hints: Hints, *, are_scenes: bool
) -> list[Location]:
    """Cubes that are no part of `taken`. One with a side layer's name needs a scene's bands."""
    own = {each.url for each in taken}
    own |= {each.parent.url for each in taken if product.is_dlr_metadata(each)}
    files = [file for _, candidates in levels_of(folder) for file in candidates]
    others = [
        (file, is_side)
        for file, is_side in zip(files, are_side_layers([f.stem for f in files]), strict=True)
        if not (own & {file.url, file.parent.url} or is_output_folder(file.parent))
    ]
    usual = _count_bands(next(iter(taken)), hints) if others and are_scenes else None
    return [
        file
        for file, is_side in others
        if (count := _count_bands(file, hints)) > MOST_PREVIEW_BANDS
        and (count == usual or not is_side)
    ]


def _count_bands(file: Location, hints: Hints) -> int:
    """A container counts as a cube. So does a damaged file, which then fails as a scene."""
    with suppress(InputError, OSError):
        if find_reader(file) in (gdal.READER, envi.READER):
            return len(read_stored(file, hints).bands)
    return MOST_PREVIEW_BANDS + 1
