"""``dbs demo``: Indian Pines, from a GeoTIFF to a reduced zarr and a report."""

from argparse import Namespace
from pathlib import Path

from dbs.cli.commands.select import summary_of
from dbs.cli.outputs import check_page, write_page
from dbs.cli.text import note, show
from dbs.demo import indian_pines
from dbs.errors import InputError
from dbs.execution.clusters import ClusterOptions, connect_cluster
from dbs.io.opening import open_scene
from dbs.io.writing import check_scene_output, write_scene
from dbs.selection.select import select_bands
from dbs.storage.location import Location


def demo(arguments: Namespace) -> None:
    pines, folder = indian_pines(), Path(arguments.output)
    geotiff, reduced = folder / "indian_pines.tif", folder / "indian_pines_15.zarr"
    report = reduced.with_suffix(".html")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
    check_scene_output(Location.of(reduced), None, overwrite=arguments.overwrite, inputs=())
    check_page(report, arguments)
    write_scene(pines, geotiff, overwrite=arguments.overwrite)
    note(f"Wrote {geotiff}; selecting 15 bands on a local cluster of two workers.")
    with connect_cluster(ClusterOptions(workers=2)):
        scene = open_scene(geotiff)
        selection = select_bands(scene, 15)
        write_scene(selection.apply(scene), reduced, overwrite=arguments.overwrite)
    show(summary_of(selection))
    note(f"Wrote {reduced}")
    write_page(selection, report, geotiff.name, arguments)
