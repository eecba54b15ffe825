"""What the commands print for people."""

from collections import Counter
from typing import Any

from dbs.cli.text import fields, printable, table
from dbs.jobs.job import Job
from dbs.jobs.manifest import FILE_NAME, Outcome
from dbs.scene.band_lists import format_bands
from dbs.selection.result import Selection


def of_selection(selection: Selection) -> str:
    spectrum, chosen = selection.spectrum, selection.indices
    groups = spectrum["group"]

    def members(at: int) -> str | None:
        bands = [
            b for b, group in zip(spectrum["band"], groups, strict=True) if group == groups[at]
        ]
        return None if groups[at] is None else format_bands(bands, most=4)

    def quotient(at: int) -> str | None:
        noise = spectrum["noise"][at]
        return f"{spectrum['deviation'][at] / noise:.0f}" if noise else None

    wavelengths = [spectrum["wavelength_nm"][at] for at in chosen]
    lines = [
        f"{selection.k} of {len(spectrum['band'])} bands, by {selection.method}",
        "",
        table(
            {
                "band": selection.bands,
                "nm": [None if nm is None else f"{nm:.1f}" for nm in wavelengths],
                "spread/noise": [quotient(at) for at in chosen],
                "its group": [members(at) for at in chosen],
            }
        ),
        "",
    ]
    by_reason: dict[str, list[int]] = {}
    for entry in selection.excluded:
        by_reason.setdefault(entry["reason"], []).append(entry["band"])
    lines += [
        f"Left out ({printable(why)}): {format_bands(bands)}" for why, bands in by_reason.items()
    ]
    if selection.solver is not None:
        outcome = "converged" if selection.solver["converged"] else "had not converged"
        lines.append(f"The solver {outcome} after {selection.solver['iterations']} steps.")
    return "\n".join(lines).rstrip()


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
    counts = Counter(outcome.status for outcome in outcomes)
    tally = ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))
    return printable(f"{tally}; see {job.folder.child(FILE_NAME)}")
