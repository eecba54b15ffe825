"""The files that flags ask for: checked before the work, and written after it."""

from argparse import Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

import xarray as xr

from dbs.aliases import PathOrUrl
from dbs.cli.text import note
from dbs.errors import InputError
from dbs.io.writing import check_scene_output, write_scene
from dbs.scene.scene import Scene
from dbs.storage.location import Location

if TYPE_CHECKING:
    from dbs.selection.band_check import BandCheck
    from dbs.selection.selection import Selection


def check_output_flags(arguments: Namespace, scene: Scene, *other_inputs: str) -> None:
    if arguments.output is not None:
        target, inputs = Location.of(arguments.output), (*scene.files, *other_inputs)
        writer = check_scene_output(
            target, arguments.format, overwrite=arguments.overwrite, inputs=inputs
        )
        writer.check(scene, target)
    elif arguments.format:
        raise InputError("--format needs an output; give -o OUT.")


def write_output(scene: xr.DataArray, arguments: Namespace) -> None:
    write_scene(scene, arguments.output, format=arguments.format, overwrite=arguments.overwrite)
    note(f"Wrote {arguments.output}")


def check_page(path: PathOrUrl, arguments: Namespace, inputs: Iterable[str] = ()) -> None:
    from dbs.report.page import check_report

    check_report(Location.of(path), overwrite=arguments.overwrite, inputs=inputs)


def write_page(
    result: "Selection | BandCheck", path: PathOrUrl, scene: PathOrUrl, arguments: Namespace
) -> None:
    from dbs.report.page import write_report

    write_report(result, path, title=Location.of(scene).name, overwrite=arguments.overwrite)
    note(f"Wrote {path}")
