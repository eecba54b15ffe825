"""``dbs select``: choose bands, and write the reduced scene."""

import json
from argparse import Namespace

from dbs.cli.options import given, on_cluster, parameters_of, scene_of
from dbs.cli.outputs import check_output_flags, check_page, write_output, write_page
from dbs.cli.text import printable, table
from dbs.io.truth.files import truth_files
from dbs.methods.base import method_for, parse_parameters
from dbs.selection import summary
from dbs.selection.select import select_bands
from dbs.selection.selection import Selection

_GUIDES = "labels", "values", "target", "groups"


def select(arguments: Namespace) -> None:
    parameters = parameters_of(arguments)
    scene = scene_of(arguments)
    # All that can be refused is, before a cluster starts.
    parse_parameters(method_for(arguments.method, scene), parameters)
    guides = truth_files(*given(arguments, *_GUIDES).values())
    check_output_flags(arguments, scene, *guides)
    if arguments.report is not None:
        others = filter(None, (*scene.files, *guides, arguments.wavelengths, arguments.output))
        check_page(arguments.report, arguments, others)
    with on_cluster(scene, arguments) as scene:
        selection = select_bands(
            scene,
            arguments.k,
            method=arguments.method,
            seed=arguments.seed,
            exclude=arguments.exclude,
            keep=arguments.keep,
            checkpoint=arguments.checkpoint,
            **given(arguments, "sample", "screen", *_GUIDES, "column"),
            **parameters,
        )
        if arguments.output:
            write_output(selection.apply(scene), arguments)
    if arguments.report is not None:
        write_page(selection, arguments.report, arguments.scene, arguments)
    print(json.dumps(selection.to_dict()) if arguments.json else summary_of(selection))


def summary_of(selection: Selection) -> str:
    record = selection.to_dict()
    remarks = "\n".join(map(printable, summary.remarks(record)))
    return "\n\n".join([summary.headline(record), table(summary.chosen_columns(record)), remarks])
