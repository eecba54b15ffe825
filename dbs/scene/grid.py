"""Where the pixels lie: the CRS and the affine transform, and how a DataArray carries them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import rioxarray  # noqa: F401 - registers the .rio accessor
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

GRID_MAPPING = "spatial_ref"
# Coordinates may stray this share of a pixel from a regular grid, as float32 ones do.
_STRAY = 0.05


@dataclass(frozen=True)
class Grid:
    """Either part is None where the source does not give it."""

    crs: CRS | None = None
    transform: Affine | None = None

    @classmethod
    def of(cls, scene: xr.DataArray) -> Self:
        """The grid of a DataArray with dimensions y and x, following any slicing."""
        mapping = scene.coords.get(scene.rio.grid_mapping)
        terms = None if mapping is None else mapping.attrs.get("GeoTransform")
        if isinstance(terms, str):
            terms = terms.split()
        stated = None if terms is None else Affine.from_gdal(*map(float, terms))
        if "x" not in scene.coords or "y" not in scene.coords:
            return cls(scene.rio.crs, stated)
        if stated is not None and is_rotated(stated):
            if scene["x"].attrs.get("units") != "pixel":
                return cls(scene.rio.crs, stated)
            within = _transform_of(scene, Affine.identity())
            return cls(scene.rio.crs, None if within is None else compose(stated, within))
        return cls(scene.rio.crs, _transform_of(scene, stated))

    @classmethod
    def of_dataset(cls, dataset: Any) -> Self:
        """The grid of a rasterio dataset, which reports a missing transform as the identity."""
        return cls(
            dataset.crs or None, None if dataset.transform.is_identity else dataset.transform
        )

    @property
    def is_rotated(self) -> bool:
        return self.transform is not None and is_rotated(self.transform)

    def shifted(self, row: int, column: int) -> Self:
        """The grid of the window that starts at this pixel."""
        if self.transform is None:
            return self
        return type(self)(self.crs, compose(self.transform, Affine.translation(column, row)))

    def coordinates(self, height: int, width: int) -> dict[str, Any]:
        """Pixel-centre x and y, and the scalar that holds the CRS and the exact transform."""
        coordinates: dict[str, Any] = {}
        described: dict[str, Any] = {}
        if self.crs is not None:
            described = dict(xr.DataArray().rio.write_crs(self.crs)[GRID_MAPPING].attrs)
        if (t := self.transform) is not None:
            described["GeoTransform"] = " ".join(repr(float(term)) for term in t.to_gdal())
            x, y = np.arange(width) + 0.5, np.arange(height) + 0.5
            if self.is_rotated:
                # No 1-D map coordinates exist; pixel ones still let slices be placed.
                coordinates = {"x": ("x", x, {"units": "pixel"}), "y": ("y", y, {"units": "pixel"})}
            else:
                coordinates = {
                    "x": ("x", t.c + t.a * x, {"axis": "X"}),
                    "y": ("y", t.f + t.e * y, {"axis": "Y"}),
                }
        if described:
            coordinates[GRID_MAPPING] = ((), 0, described)
        return coordinates


def is_rotated(transform: Affine) -> bool:
    return bool(transform.b or transform.d)


def same_transform(a: Affine, b: Affine) -> bool:
    """Equal but for the rounding of a text header."""
    pixel = max(abs(b.a), abs(b.b), abs(b.d), abs(b.e))
    return bool(np.allclose(tuple(a), tuple(b), rtol=1e-12, atol=1e-7 * pixel))


def compose(outer: Affine, inner: Affine) -> Affine:
    """Apply `inner`, then `outer`; the operator for this differs between affine's versions."""
    return Affine(*(np.reshape(tuple(outer), (3, 3)) @ np.reshape(tuple(inner), (3, 3))).flat[:6])


def _transform_of(scene: xr.DataArray, stated: Affine | None) -> Affine | None:
    x = _axis_of(scene["x"].values, None if stated is None else (stated.c, stated.a))
    y = _axis_of(scene["y"].values, None if stated is None else (stated.f, stated.e))
    return None if x is None or y is None else Affine(x[1], 0, x[0], 0, y[1], y[0])


def _axis_of(centres: NDArray, stated: tuple[float, float] | None) -> tuple[float, float] | None:
    """(edge, step) of evenly spaced centres; the stated pair, to the bit, where it fits."""
    if centres.dtype.kind not in "iuf":
        return None
    slack = float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0.0
    centres = centres.astype(np.float64)
    candidates = []
    if stated is not None:
        candidates += [(stated, 1e-6), ((centres[0] - stated[1] / 2, stated[1]), 1e-6)]
    if len(centres) > 1 and (step := (centres[-1] - centres[0]) / (len(centres) - 1)):
        candidates.append(((centres[0] - step / 2, step), _STRAY))
    for (edge, step), stray in candidates:
        regular = edge + step * (np.arange(len(centres)) + 0.5)
        if np.abs(regular - centres).max() <= stray * abs(step) + slack:
            return float(edge), float(step)
    return None
