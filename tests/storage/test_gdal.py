"""Silencing rasterio leaves the process's warning filters as they were."""

import warnings
from concurrent.futures import ThreadPoolExecutor

from rasterio.errors import NotGeoreferencedWarning

from dbs.storage.gdal import quietly


def test_two_threads_that_leave_in_the_order_they_came():
    warnings.simplefilter("error")
    before, first, second = list(warnings.filters), quietly(), quietly()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result(timeout=10)
        one.submit(first.__exit__, None, None, None).result()
        other.submit(warnings.warn, "no grid", NotGeoreferencedWarning).result()
        other.submit(second.__exit__, None, None, None).result()
    assert warnings.filters == before


def test_what_the_user_changes_meanwhile_is_kept():
    before, quiet = list(warnings.filters), quietly()
    with ThreadPoolExecutor(1) as worker:
        worker.submit(quiet.__enter__).result()
        warnings.filterwarnings("error", "mine")
        with warnings.catch_warnings():
            worker.submit(quiet.__exit__, None, None, None).result()
    assert warnings.filters[0][1].pattern == "mine"
    assert warnings.filters[1:] == before
