"""The files that truth is read from: a job watches them, and no output may replace them."""

from contextlib import suppress

from dbs.errors import InputError, collecting_warnings
from dbs.io.formats import archive
from dbs.io.formats.base import Hints
from dbs.io.layer_files import read_layer
from dbs.io.text_tables import is_table_file
from dbs.io.truth.envi_regions import is_regions_file
from dbs.io.truth.vectors import is_vector_file, vector_files
from dbs.storage.location import Location


def truth_files(*truths: str | None) -> list[str]:
    """Of labels, values, targets or groups. What names no file, such as a column, has none."""
    files: list[Location] = []
    for truth in filter(None, truths):
        # Whatever is wrong with it is said when it is read.
        with suppress(InputError, OSError), collecting_warnings([]):
            if (location := Location.of(truth)).exists():
                files.append(location)
                files += _read_with(location)
    return list(dict.fromkeys(file.url for file in files))


def _read_with(location: Location) -> list[Location]:
    if is_vector_file(location):
        return vector_files(location)
    if is_table_file(location) or is_regions_file(location):
        return []
    try:
        stored = read_layer(location)
    except InputError:  # A library of targets is no layer.
        stored = archive.read_anywhere(location, Hints())
    return list(stored.files) if stored else []
