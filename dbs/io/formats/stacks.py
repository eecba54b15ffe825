"""Sources that are made of others: stacked, flipped, in physical units, or as a mask."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.io.formats.base import StoredScene
from dbs.scene.band_metadata import NEUTRAL, band_table, metadata_of_names
from dbs.scene.bands import BandTable
from dbs.scene.grid import Grid, same_transform
from dbs.scene.nodata import measured
from dbs.scene.source import Source, WrappedSource, with_nodata


@dataclass(frozen=True)
class StackedSource:
    parts: tuple[Source, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        return sum(part.shape[0] for part in self.parts), *self.parts[0].shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{part.dtype for part in self.parts})

    @property
    def block(self) -> tuple[int, int]:
        return self.parts[0].block

    @property
    def chunk(self) -> tuple[int, int, int] | None:
        return next(filter(None, (part.chunk for part in self.parts)), None)

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        values, first = np.empty((len(bands), len(rows), len(columns)), self.dtype), 0
        for part in self.parts:
            start, stop = np.searchsorted(bands, [first, first + part.shape[0]])
            if start < stop:
                values[start:stop] = part.read(bands[start:stop] - first, rows, columns)
            first += part.shape[0]
        return values

    def with_nodata(self, nodata: Any) -> "StackedSource":
        return StackedSource(tuple(with_nodata(part, nodata) for part in self.parts))


@dataclass(frozen=True)
class JointMask:
    """One where each of these bands of these sources is above zero."""

    layers: tuple[tuple[Source, tuple[int, ...]], ...]
    dtype: np.dtype[Any] = np.dtype(np.uint8)  # noqa: RUF009 - a dtype is immutable
    chunk = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, *self.layers[0][0].shape[1:]

    @property
    def block(self) -> tuple[int, int]:
        return self.layers[0][0].block

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        valid = np.ones((1, len(rows), len(columns)), bool)
        for source, positions in self.layers:
            valid &= (source.read(np.array(positions), rows, columns) > 0).all(axis=0)
        return valid.astype(self.dtype)


@dataclass(frozen=True)
class PhysicalSource(WrappedSource):
    """Values times their scale plus their offset, with NaN where there is none."""

    nodata: Any
    scale: tuple[float, ...]
    offset: tuple[float, ...]

    @property
    def dtype(self) -> np.dtype[Any]:
        is_as_stored = (
            self.stored.dtype.kind == "f" and set(self.scale) == {1} and not any(self.offset)
        )
        return self.stored.dtype if is_as_stored else np.dtype(float)

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        values = self.stored.read(bands, rows, columns)
        scale, offset = np.array([self.scale, self.offset])[:, bands, None, None]
        physical = np.where(measured(values, self.nodata), values * scale + offset, np.nan)
        return physical.astype(self.dtype)


@dataclass(frozen=True)
class FlippedSource(WrappedSource):
    """With its last row first."""

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        mirrored = range(self.shape[1] - rows.stop, self.shape[1] - rows.start)
        return np.ascontiguousarray(self.stored.read(bands, mirrored, columns)[:, ::-1])

    def with_nodata(self, nodata: Any) -> "FlippedSource":
        return FlippedSource(with_nodata(self.stored, nodata))


def alpha_positions(names: Sequence[str | None], marked: Sequence[int] = ()) -> tuple[int, ...]:
    """The bands that are `marked` as alpha or called so."""
    named = [n for n, name in enumerate(names) if (name or "").strip().lower() == "alpha"]
    positions = tuple(sorted({*marked, *named}))
    # Some programs mark every band after the first as alpha, and mean nothing by it.
    return positions if 2 * len(positions) <= len(names) else ()


def with_alpha(stored: StoredScene, alpha: tuple[int, ...]) -> StoredScene:
    """Alpha bands stay in the scene, so that band numbers are the file's; they are flagged bad."""
    if not alpha:
        return stored
    good = ~np.isin(np.arange(len(stored.bands)), alpha)
    good &= True if stored.bands.good is None else stored.bands.good
    others = () if stored.mask is None else ((stored.mask, (0,)),)
    mask = JointMask(((stored.source, alpha), *others))
    return replace(stored, bands=replace(stored.bands, good=good), mask=mask, alpha=alpha)


def stack_scenes(parts: Sequence[StoredScene]) -> StoredScene:
    """The bands of these files, in this order. A one-band file's name may give its wavelength."""
    first = parts[0]
    for part in parts[1:]:
        _check_alike(first, part)
    columns: dict[str, Any] = {
        name: np.concatenate([_column(part.bands, name, neutral) for part in parts])
        for name, neutral in NEUTRAL.items()
        if any(getattr(part.bands, name) is not None for part in parts)
    }
    provenance = {}
    for key in ("wavelengths", "scale", "nodata"):
        origins = list(dict.fromkeys(p.provenance[key] for p in parts if key in p.provenance))
        if origins:
            provenance[key] = origins[0] + (
                ", and likewise for the other files" if origins[1:] else ""
            )
    if all(len(part.bands) == 1 for part in parts):
        columns["band_name"] = [part.files[0].stem for part in parts]
        if "wavelength" not in columns:
            named, _ = band_table(len(parts), [metadata_of_names(columns["band_name"])])
            if named.wavelength is not None:
                columns["wavelength"], provenance["wavelengths"] = (
                    named.wavelength,
                    "the files' names",
                )
    source = StackedSource(tuple(part.source for part in parts))
    masks = tuple((part.mask, (0,)) for part in parts if part.mask is not None)
    return StoredScene(
        source=source,
        bands=BandTable.numbered(source.shape[0], **columns),
        files=tuple({file.url: file for part in parts for file in part.files}.values()),
        place=first.place,
        geolocation=first.geolocation,
        nodata=first.nodata,
        mask=JointMask(masks) if masks else None,
        loads_whole=any(part.loads_whole for part in parts),
        provenance=provenance,
    )


def _column(bands: BandTable, name: str, neutral: float) -> NDArray:
    column = getattr(bands, name)
    return np.full(len(bands), neutral) if column is None else column


def _check_alike(first: StoredScene, part: StoredScene) -> None:
    sizes = first.source.shape[1:], part.source.shape[1:]
    fills = [None if p.nodata is None else str(float(p.nodata)) for p in (first, part)]
    if sizes[0] != sizes[1]:
        problem = f"sizes, {sizes[0]} and {sizes[1]}; bring them onto one grid with gdalwarp"
    elif not _same_grid(first.grid, part.grid):
        problem = "grids; bring them onto one with gdalwarp"
    elif fills[0] != fills[1]:
        problem = (
            f"nodata values, {fills[0]} and {fills[1]}; give them one with gdalwarp -dstnodata"
        )
    else:
        return
    raise InputError(
        f"{first.files[0]} and {part.files[0].name} cannot be bands of one scene, as they have "
        f"different {problem}, or move away the one that is no band."
    )


def _same_grid(a: Grid, b: Grid) -> bool:
    if a.transform is None or b.transform is None:
        return a == b
    return a.crs == b.crs and same_transform(a.transform, b.transform)
