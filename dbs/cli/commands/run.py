"""``dbs run``: a batch job."""

import json
from argparse import Namespace
from dataclasses import asdict, replace
from functools import partial

from dbs.cli.options import cluster_of
from dbs.cli.text import note, printable, show, with_flags
from dbs.io.formats.folder import MANIFEST_NAME
from dbs.jobs.index import count_outcomes
from dbs.jobs.job import Job, read_job
from dbs.jobs.manifest import Outcome
from dbs.jobs.run import preview_job, run_job
from dbs.scene.bands import format_bands


def run(arguments: Namespace) -> int:
    job = read_job(arguments.job)
    cluster = cluster_of(arguments, job.cluster)
    job = replace(
        job,
        cluster=cluster,
        overwrite=job.overwrite or arguments.overwrite,
        report=arguments.report or job.report,
    )
    if arguments.dry_run:
        outcomes = preview_job(job)
    else:
        outcomes = run_job(job, partial(announce, arguments)).outcomes
    if arguments.json:
        show(json.dumps({"scenes": [asdict(outcome) for outcome in outcomes]}))
    else:
        show(_plan_summary(job, outcomes) if arguments.dry_run else job_summary(job, outcomes))
    return int(any(outcome.status == "failed" for outcome in outcomes))


def announce(arguments: Namespace, outcome: Outcome) -> None:
    # A job file's keys are the keywords themselves.
    line = _outcome_line(outcome)
    note(line if arguments.command == "run" else with_flags(line, arguments))


def _outcome_line(outcome: Outcome) -> str:
    detail = outcome.error or (
        "" if outcome.bands is None else f"bands {format_bands(outcome.bands)}"
    )
    notes = [f"warning: {message}" for message in dict.fromkeys(outcome.warnings)]
    head = f"{outcome.status}: {outcome.scene} -> {outcome.name}"
    return "; ".join(filter(None, [head, detail, *notes]))


def _plan_summary(job: Job, outcomes: list[Outcome]) -> str:
    scope = "one selection for all scenes" if job.shared else "one selection per scene"
    head = f"{job.method_in_words}, k={job.k}, {scope}, {job.format} under {job.folder}"
    return "\n".join(map(printable, [head, *map(_outcome_line, outcomes)]))


def job_summary(job: Job, outcomes: list[Outcome]) -> str:
    return printable(f"{count_outcomes(outcomes)}; see {job.folder.child(MANIFEST_NAME)}")
