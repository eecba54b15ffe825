"""A TIFF that keeps each band on a page of its own, as cameras and microscopes write it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio

from dbs.arrays import Array
from dbs.errors import warn
from dbs.io.storage.gdal_datasets import open_dataset, quietly, window_of
from dbs.io.storage.location import Location
from dbs.scene.bands import check_band_count

_DOMAINS = (None, "ENVI", "IMAGERY")


@dataclass(frozen=True)
class PagedSource:
    location: Location
    pages: tuple[int, ...]  #: each band's place among the file's pages
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        values = np.empty((len(bands), len(rows), len(columns)), self.dtype)
        with open_dataset(self.location) as dataset:
            names = _page_names(dataset)
            for image, band in zip(values, bands, strict=True):
                with _open_page(names[self.pages[band]]) as page:
                    page.read(1, window=window_of(rows, columns), out=image)
        return values


class _Page:
    """What is wanted of a page once it is closed."""

    def __init__(self, page: Any) -> None:
        self.layout = page.count, page.height, page.width
        self.dtype, self.block, self.nodata = page.dtypes[0], page.block_shapes[0], page.nodata
        self.scale, self.offset, self.name = page.scales[0], page.offsets[0], page.descriptions[0]
        self.file_tags = {domain: page.tags(ns=domain) for domain in _DOMAINS}
        self.band_tags = {domain: page.tags(1, ns=domain) for domain in _DOMAINS}


class PagedDataset:
    """The pages' metadata, as rasterio would give it if they were the bands of one page."""

    def __init__(self, location: Location, pages: dict[int, _Page]) -> None:
        self._pages = chosen = list(pages.values())
        self.count, self.indexes = len(chosen), range(1, len(chosen) + 1)
        self.scales, self.offsets = [p.scale for p in chosen], [p.offset for p in chosen]
        self.descriptions, self.nodata = [p.name for p in chosen], chosen[0].nodata
        # A value that is stated only on the first page holds for all.
        self.nodatavals = [self.nodata if p.nodata is None else p.nodata for p in chosen]
        dtype = np.result_type(*{page.dtype for page in chosen})
        self.dtypes = [dtype.name]
        shape = self.count, *chosen[0].layout[1:]
        self.source = PagedSource(location, tuple(pages), shape, dtype, chosen[0].block)

    def tags(self, band: int = 0, ns: str | None = None) -> dict[str, str]:
        if band:
            return self._pages[band - 1].file_tags[ns] | self._pages[band - 1].band_tags[ns]
        return {
            key: value
            for key, value in self._pages[0].file_tags[ns].items()
            if all(page.file_tags[ns].get(key, value) == value for page in self._pages)
        }


def find_pages(location: Location, dataset: Any) -> PagedDataset | None:
    """None unless the bands lie on several pages. GDAL counts no overview or mask as a page."""
    names = _page_names(dataset) if dataset.driver == "GTiff" else []
    if len(names) < 2:
        return None
    check_band_count(len(names))
    pages = [_Page(dataset)]
    for name in names[1:]:
        with _open_page(name) as page:
            pages.append(_Page(page))
    layout = _fullest_layout(pages)
    chosen = {n: page for n, page in enumerate(pages) if page.layout == layout}
    is_paged = layout[0] == 1 and list(chosen) != [0]
    if not is_paged or len(chosen) < len(pages):
        used = (
            f"the {len(chosen)} of {layout[1]} x {layout[2]} pixels were"
            if is_paged
            else "the first was"
        )
        warn(
            f"{location} has {len(pages)} pages, and only {used} read; take out another with "
            f"gdal_translate GTIFF_DIR:NUMBER:{location.name} page.tif."
        )
    return PagedDataset(location, chosen) if is_paged else None


def _fullest_layout(pages: Sequence[_Page]) -> tuple[int, int, int]:
    """The layout that holds the most values; that of no thumbnail or unmarked overview."""
    counts = Counter(page.layout for page in pages)
    return max(counts, key=lambda layout: counts[layout] * np.prod(layout))


def _page_names(dataset: Any) -> list[str]:
    names = dataset.tags(ns="SUBDATASETS")
    return [names[f"SUBDATASET_{n}_NAME"] for n in range(1, len(names) // 2 + 1)]


@contextmanager
def _open_page(name: str) -> Iterator[Any]:
    # Listing the folder anew for every page would cost more than reading it.
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"), quietly():
        page = rasterio.open(name)
    with page:
        yield page
