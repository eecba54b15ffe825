"""`write_report`."""

import re
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from dbs.errors import InputError, check_type
from dbs.io.storage.location import Location, PathOrUrl
from dbs.io.storage.staging import check_output
from dbs.io.storage.text_files import write_text
from dbs.io.truth import LABELS
from dbs.methods.interface import find_method, method_names
from dbs.pages import reasons, render
from dbs.report.charts import draw_charts
from dbs.selection import explanation
from dbs.selection.selection import Selection

_WEAKEST_SHOWN = 3


def write_report(
    selection: Selection, path: PathOrUrl, *, title: str = "Band selection", overwrite: bool = False
) -> None:
    """Write one self-contained HTML page on a selection. Its charts need the extra ``plot``."""
    check_type("selection", selection, Selection)
    check_report(Location.of(path), overwrite=overwrite)
    write_text(path, render_report(selection, title), overwrite=overwrite)


def check_report(target: Location, *, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    check_report_name(target)
    check_output(target, overwrite=overwrite, inputs=inputs)


def check_report_name(target: Location) -> None:
    if target.suffix not in (".html", ".htm"):
        raise InputError(f"The report {target} must end in .html.")


def render_report(selection: Selection, title: str, stamp: str = "") -> str:
    """`stamp` is for `stamp_of` to find."""
    record, solver = selection.to_dict(), selection.solver
    is_known = selection.method in method_names()
    return render(
        "report",
        title=title,
        stamp=stamp,
        headline=explanation.headline(record),
        rebuilding=explanation.rebuilding(record),
        reasoning=find_method(selection.method).summary if is_known else "",
        guidance=reasons.guidance(record),
        scoring=explanation.scoring(record),
        # They have a table of their own, with wavelengths.
        columns=explanation.chosen_columns(record) | {"nearly as good": []},
        alternatives=reasons.alternatives(record),
        omissions=explanation.omissions(record),
        weakest=_weakest(selection),
        solving=solver and explanation.solving(solver["converged"], solver["iterations"]),
        charts=draw_charts(selection),
        params=_parameters_used(selection),
        versions=selection.versions,
        timings={stage: f"{seconds:.2f} s" for stage, seconds in selection.timings.items()},
    )


def stamp_of(page: Location) -> str:
    """Empty unless a job wrote this page."""
    found = re.search(rb'<meta name="dbs-report" content="(\w*)">', page.head(256))
    return "" if found is None else found[1].decode()


def _parameters_used(selection: Selection) -> dict[str, Any]:
    """Of the guides, only classes start from a label-free method's bands."""
    if not selection.guide or selection.guide["kind"] == LABELS:
        return selection.params
    idle = {each.name for name in method_names() for each in fields(find_method(name).parameters)}
    return {name: value for name, value in selection.params.items() if name not in idle}


def _weakest(selection: Selection) -> str:
    pairs = zip(selection.spectrum["rebuilt"], selection.spectrum["band"], strict=True)
    known = sorted(pair for pair in pairs if pair[0] is not None and pair[1] not in selection.bands)
    return ", ".join(f"band {band} ({share:.1%})" for share, band in known[:_WEAKEST_SHOWN])
