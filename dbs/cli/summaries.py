"""What the commands print for people."""

from typing import Any

from dbs.cli.text import fields, printable, table
from dbs.jobs.job import Job
from dbs.jobs.manifest import FILE_NAME, Outcome
from dbs.jobs.reporting import tally
from dbs.scene.band_lists import format_bands
from dbs.selection import explanation
from dbs.selection.selection import Selection


def of_selection(selection: Selection) -> str:
    record = selection.to_dict()
    remarks = "\n".join(map(printable, explanation.remarks(record)))
    return "\n\n".join(
        [explanation.headline(record), table(explanation.chosen_columns(record)), remarks]
    )


def of_scene(info: dict[str, Any]) -> str:
    known = [nm for nm in info["wavelengths_nm"] or [] if nm is not None]
    transform = info["transform"]
    return fields(
        {
            "size": f"{info['height']} rows, {info['width']} columns, {info['band_count']} bands",
            "dtype": info["dtype"],
            "wavelengths": f"{min(known):g} to {max(known):g} nm" if known else None,
            "bad bands": format_bands(info["bad_bands"]) or None,
            "nodata": info["nodata"],
            "scale": "per band" if isinstance(info["scale"], list) else info["scale"],
            "offset": "per band" if isinstance(info["offset"], list) else info["offset"],
            "crs": info["crs"],
            "transform": transform and ", ".join(f"{term:.12g}" for term in transform),
        }
    )


def of_outcome(outcome: Outcome) -> str:
    detail = outcome.error or (
        "" if outcome.bands is None else f"bands {format_bands(outcome.bands)}"
    )
    notes = [f"warning: {message}" for message in dict.fromkeys(outcome.warnings)]
    head = f"{outcome.status}: {outcome.scene} -> {outcome.name}"
    return "; ".join(filter(None, [head, detail, *notes]))


def of_plan(job: Job, outcomes: list[Outcome]) -> str:
    scope = "one selection for all scenes" if job.shared else "one selection per scene"
    head = f"{job.method}, k={job.k}, {scope}, {job.format} under {job.folder}"
    return "\n".join(map(printable, [head, *map(of_outcome, outcomes)]))


def of_job(job: Job, outcomes: list[Outcome]) -> str:
    return printable(f"{tally(outcomes)}; see {job.folder.child(FILE_NAME)}")
