"""A job's report: an index, and a page per selection in the output folder."""

import posixpath
from collections import Counter
from dataclasses import asdict
from urllib.parse import quote

from dbs.errors import InputError
from dbs.jobs.job import Job
from dbs.jobs.manifest import SHARED_NAME, Outcome
from dbs.jobs.plan import document_of
from dbs.pages import render
from dbs.report.page import check_report, check_report_name, fingerprint_of, render_report
from dbs.scene.bands import format_bands
from dbs.selection.resume import digest
from dbs.selection.selection import Selection
from dbs.storage.location import Location
from dbs.storage.text import write_text


def pages_of(job: Job, names: list[str]) -> list[Location]:
    """The index first."""
    if job.report is None:
        return []
    pages = [_page_of(job, name) for name in ([SHARED_NAME] if job.shared else names)]
    return [Location.of(job.report), *pages]


def check_pages(job: Job, names: list[str]) -> None:
    """A job's own pages may be replaced; any other file, only on request."""
    if job.report is None:
        return
    index, *pages = pages_of(job, names)
    check_report_name(index)
    if index.url.casefold() in [page.url.casefold() for page in pages]:
        raise InputError(f"The report {index} has the name of a selection's page; use index.html.")
    for page in (index, *pages):
        if page.exists() or not _is_made_later(page.parent, job):
            check_report(page, overwrite=job.overwrite or bool(fingerprint_of(page)))


def write_page(job: Job, name: str, title: str, selection: Selection) -> None:
    """Once the selection is saved. Only one that was just made has pictures of its scene."""
    if job.report is not None:
        text = render_report(
            selection, title, digest(document_of(job, name).fingerprint(movable=True))
        )
        write_text(_page_of(job, name).url, text, overwrite=True)


def write_pages(job: Job, outcomes: list[Outcome]) -> None:
    if job.report is None:
        return
    index, finished = Location.of(job.report), [each for each in outcomes if each.bands]

    def linked(name: str, title: str) -> str:
        page, saved = _page_of(job, name), document_of(job, name)
        if fingerprint_of(page) != digest(saved.fingerprint(movable=True)):
            write_page(job, name, title, Selection.load(saved.url))
        return _link(index, page)

    def files(names: list[str]) -> dict[str, str]:
        return {name: _link(index, job.folder.child(name)) for name in names}

    shared, links, common = None, {}, None
    if not job.shared:
        links = {each.name: linked(each.name, Location.of(each.scene).name) for each in finished}
    elif finished:
        saved = document_of(job, SHARED_NAME)
        common = Selection.load(saved.url).bands
        shared = {
            "link": linked(SHARED_NAME, f"{len(finished)} scenes"),
            "bands": format_bands(common),
            "files": files([saved.name]),
        }
    rows = [
        asdict(each)
        | {
            "link": links.get(each.name),
            # A scene that numbers the shared bands otherwise still shows its own.
            "bands": "" if each.bands == common else format_bands(each.bands or []),
            "files": files(each.outputs),
        }
        for each in outcomes
    ]
    headline = f"k = {job.k}, {job.method_in_words}: {count_outcomes(outcomes)}."
    text = render(
        "index",
        title=job.name,
        fingerprint="index",
        headline=headline,
        shared=shared,
        rows=rows,
    )
    write_text(index.url, text, overwrite=True)


def count_outcomes(outcomes: list[Outcome]) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    return ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))


def _is_made_later(folder: Location, job: Job) -> bool:
    """The output folder and its parents are made after the checks, and not in a dry run."""
    is_missing_parent = job.folder.url.startswith(f"{folder.url}/") and not folder.exists()
    return folder.url == job.folder.url or is_missing_parent


def _page_of(job: Job, name: str) -> Location:
    return job.folder.child(f"{name}.html")


def _link(index: Location, page: Location) -> str:
    """Relative, so that the pages can be moved together; quoted, so that no name is a scheme."""
    return quote(posixpath.relpath(str(page), str(index.parent)), errors="surrogateescape")
