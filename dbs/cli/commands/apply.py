"""``dbs apply``: write the bands of a saved selection."""

from argparse import Namespace

from dbs.cli.options import on_cluster, scene_of
from dbs.cli.outputs import check_output_flags, write_output
from dbs.selection.selection import Selection, find_chosen


def apply(arguments: Namespace) -> None:
    selection, scene = Selection.load(arguments.selection), scene_of(arguments)
    find_chosen(selection, scene)
    check_output_flags(arguments, scene)
    with on_cluster(scene, arguments) as scene:
        write_output(selection.apply(scene), arguments)
