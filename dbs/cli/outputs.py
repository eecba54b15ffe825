"""The files that flags ask for: checked before the work, and written after it."""

from argparse import Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

import xarray as xr

from dbs.aliases import PathOrUrl
from dbs.cli.options import given
from dbs.cli.text import note
from dbs.errors import InputError
from dbs.io.truth.files import truth_files
from dbs.io.writing import check_scene_output, write_scene
from dbs.scene.scene import Scene
from dbs.storage.location import Location
from dbs.storage.publish import check_output

if TYPE_CHECKING:
    from dbs.selection.band_check import BandCheck
    from dbs.selection.selection import Selection


_INPUT_FLAGS = ("labels", "values", "target", "groups", "selection")


def inputs_of(arguments: Namespace, scene: Scene) -> list[str]:
    """Every file that the command reads, whichever flags it has."""
    named = [
        path
        for value in given(arguments, *_INPUT_FLAGS).values()
        for path in (value if isinstance(value, list) else [value])
    ]
    return [*scene.files, *truth_files(*named)]


def check_output_flags(arguments: Namespace, scene: Scene) -> None:
    """Those of ``-o``, ``--csv`` and ``--report`` that are given; none may replace another."""
    taken = inputs_of(arguments, scene)
    if arguments.output is not None:
        target = Location.of(arguments.output)
        writer = check_scene_output(
            target, arguments.format, overwrite=arguments.overwrite, inputs=taken
        )
        writer.check(scene, target)
        taken.append(arguments.output)
    elif arguments.format:
        raise InputError("--format needs an output; give -o OUT.")
    for path in given(arguments, "csv").values():
        # Another ending could be that of the output's header or of the report.
        if (target := Location.of(path)).suffix != ".csv":
            raise InputError(f"The table {target} must end in .csv.")
        check_output(target, overwrite=arguments.overwrite, inputs=taken)
    for path in given(arguments, "report").values():
        check_page(path, arguments, taken)


def write_output(scene: xr.DataArray, arguments: Namespace) -> None:
    write_scene(scene, arguments.output, format=arguments.format, overwrite=arguments.overwrite)
    note(f"Wrote {arguments.output}")


def check_page(path: PathOrUrl, arguments: Namespace, inputs: Iterable[str] = ()) -> None:
    from dbs.report.page import check_report

    check_report(Location.of(path), overwrite=arguments.overwrite, inputs=inputs)


def write_page(
    result: "Selection | BandCheck", path: PathOrUrl, title: str, arguments: Namespace
) -> None:
    from dbs.report.page import write_report

    write_report(result, path, title=title, overwrite=arguments.overwrite)
    note(f"Wrote {path}")
