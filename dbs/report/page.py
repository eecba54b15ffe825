"""`write_report`: the page on a selection or on a check."""

import re
import textwrap
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from dbs.aliases import PathOrUrl
from dbs.errors import InputError
from dbs.io.truth.samples import LABELS
from dbs.methods.base import find_method, method_names
from dbs.pages import reasons, render
from dbs.report.figures import draw_charts, draw_check_charts, draw_pictures
from dbs.scene.bands import format_bands
from dbs.selection import check_summary, summary
from dbs.selection.band_check import BandCheck
from dbs.selection.selection import Selection
from dbs.statistics.pooled import REDUNDANT
from dbs.storage.location import Location
from dbs.storage.publish import check_output
from dbs.storage.text import write_text

_WEAKEST_SHOWN = 3


_HEADER_WIDTH = 80


def write_report(
    selection: Selection | BandCheck,
    path: PathOrUrl,
    *,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one self-contained HTML page on a selection, or on a check of the bands.

    The page shows the scene in false colour, a map of any pixels that did not count, and
    thumbnails of up to 15 faulty bands. These come from what was read already, so a table of
    spectra and a selection that was loaded from a file have none. Charts and pictures need the
    extra ``plot``.

    Parameters
    ----------
    selection : Selection or BandCheck
        What `select_bands` or `check` returned, or `Selection.load` read.
    path : str or path-like
        A file name or URL that ends in ``.html``.
    title : str, optional
        The page's heading; by default "Band selection" or "Band check".
    overwrite : bool, default False
        Whether to replace a file that exists.

    Raises
    ------
    InputError
        If `selection` is neither of these, or `path` does not end in ``.html``, lies in a folder
        that is missing, or exists while `overwrite` is False.

    Warns
    -----
    DbsWarning
        If matplotlib is missing. The page is then written without charts and pictures.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np, dbs
    >>> random = np.random.default_rng(0)
    >>> cube = random.random((20, 20, 2)) @ random.random((2, 6))
    >>> cube += random.normal(0, 0.005, cube.shape)
    >>> selection = dbs.select_bands(cube, 3, method="uniform")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = pathlib.Path(folder, "report.html")
    ...     dbs.write_report(selection, page, title="My scene")
    ...     "3 of 6 bands" in page.read_text(encoding="utf-8")
    True
    """
    if not isinstance(selection, Selection | BandCheck):
        raise InputError(
            f"selection must be a Selection, not {type(selection).__name__}; "
            "a BandCheck has a report too."
        )
    check_report(Location.of(path), overwrite=overwrite)
    if isinstance(selection, BandCheck):
        text = render_check(selection, "Band check" if title is None else title)
    else:
        text = render_report(selection, "Band selection" if title is None else title)
    write_text(path, text, overwrite=overwrite)


def check_report(target: Location, *, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    check_report_name(target)
    check_output(target, overwrite=overwrite, inputs=inputs)


def check_report_name(target: Location) -> None:
    if target.suffix not in (".html", ".htm"):
        raise InputError(f"The report {target} must end in .html.")


def render_report(selection: Selection, title: str, fingerprint: str = "") -> str:
    """`fingerprint` is for `fingerprint_of` to find."""
    record, solver = selection.to_dict(), selection.solver
    is_known = selection.method in method_names()
    charts = draw_charts(selection)
    return render(
        "report",
        title=title,
        fingerprint=fingerprint,
        headline=summary.headline(record),
        bands=format_bands(selection.bands),
        rebuilding=summary.rebuilding(record),
        reasoning=find_method(selection.method).summary if is_known else "",
        guidance=reasons.guidance(record),
        scoring=summary.scoring(record),
        # They have a table of their own, with wavelengths.
        columns=summary.chosen_columns(record) | {"nearly as good": []},
        alternatives=reasons.alternatives(record),
        omissions=summary.omissions(record),
        redundant=summary.redundancy(record),
        weakest=_weakest(selection),
        solving=solver and summary.solving(solver["converged"], solver["iterations"]),
        charts=charts,
        pictures=_pictures(selection) if charts else None,
        params=_parameters_used(selection),
        versions=selection.versions,
        timings={stage: f"{seconds:.2f} s" for stage, seconds in selection.timings.items()},
    )


def fingerprint_of(page: Location) -> str:
    """Empty unless a job wrote this page."""
    match = re.search(rb'<meta name="dbs-report" content="(\w*)">', page.head(256))
    return "" if match is None else match[1].decode()


def _pictures(selection: Selection) -> dict[str, Any] | None:
    if selection._overview is None:
        return None
    spectrum = selection.spectrum
    faults = {
        band: why for band, why in zip(spectrum["band"], spectrum["fault"], strict=True) if why
    }
    faults |= {
        entry["band"]: entry["reason"]
        for entry in selection.excluded
        if not entry["reason"].startswith(REDUNDANT)
    }
    wavelengths = dict(zip(spectrum["band"], spectrum["wavelength_nm"], strict=True))
    return draw_pictures(selection._overview, wavelengths, selection.bands, faults)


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


def render_check(check: BandCheck, title: str) -> str:
    record = check.to_dict()
    bands = record["bands"]
    faults = {entry["band"]: entry["reason"] for entry in bands if not entry["good"]}
    charts, pictures = draw_check_charts(bands), None
    if charts and check._overview is not None:
        wavelengths = {entry["band"]: entry["wavelength_nm"] for entry in bands}
        good = [band for band in wavelengths if band not in faults]
        pictures = draw_pictures(check._overview, wavelengths, good or list(faults), faults)

    return render(
        "check",
        title=title,
        fingerprint="",
        headline=check_summary.headline(record),
        charts=charts,
        pictures=pictures,
        bad=check_summary.listed(record, "bad"),
        redundant=check_summary.listed(record, "redundant"),
        pixels=check_summary.pixels(record),
        exclude=record["exclude"],
        bbl=textwrap.fill("bbl = {" + ", ".join(map(str, record["bbl"])) + "}", _HEADER_WIDTH),
        columns=check_summary.columns(record),
    )
