"""An affine grid: a CRS and a transform."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import rioxarray  # noqa: F401 - registers the .rio accessor
import xarray as xr
from affine import Affine
from pyproj import Transformer
from pyproj.exceptions import ProjError
from rasterio.crs import CRS

from dbs.errors import InputError

GRID_MAPPING = "spatial_ref"
#: The unit of coordinates that count pixels, as odc-geo has it too.
PIXELS = "pixel"
#: Their attribute that holds the GeoTransform of the raster whose pixels they count.
PIXELS_OF = "pixels_of"


@dataclass(frozen=True)
class Grid:
    """Either part is None where the source does not give it."""

    crs: CRS | None = None
    transform: Affine | None = None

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
        mapping, axes = cf_attributes(self.crs)
        if (t := self.transform) is not None:
            mapping["GeoTransform"] = _as_text(t)
            coordinates = pixel_coordinates(height, width, t)
            # A rotated grid has no 1-D map coordinates.
            if not self.is_rotated:
                for name, edge, step in (("x", t.c, t.a), ("y", t.f, t.e)):
                    coordinates[name] = name, edge + step * coordinates[name][1], axes[name]
        if mapping:
            coordinates[GRID_MAPPING] = ((), 0, mapping)
        return coordinates


def pixel_coordinates(height: int, width: int, transform: Affine) -> dict[str, Any]:
    """x and y in pixels, by which a slice can still be placed."""
    sizes, attributes = {"x": width, "y": height}, {"units": PIXELS, PIXELS_OF: _as_text(transform)}
    return {name: (name, np.arange(size) + 0.5, attributes) for name, size in sizes.items()}


def _as_text(transform: Affine) -> str:
    return " ".join(repr(float(term)) for term in transform.to_gdal())


def cf_attributes(crs: CRS | None) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Of the grid mapping, and of x and y."""
    if crs is None:
        return {}, {"x": {"axis": "X"}, "y": {"axis": "Y"}}
    model = xr.DataArray([[0]], {"y": [0], "x": [0]}).rio.write_crs(crs)
    model = model.rio.write_coordinate_system(inplace=True)
    return dict(model[GRID_MAPPING].attrs), {name: dict(model[name].attrs) for name in "xy"}


def is_rotated(transform: Affine) -> bool:
    return bool(transform.b or transform.d)


def same_transform(a: Affine, b: Affine) -> bool:
    """Equal but for the rounding of a text header."""
    pixel = max(abs(b.a), abs(b.b), abs(b.d), abs(b.e))
    return bool(np.allclose(tuple(a), tuple(b), rtol=1e-12, atol=1e-7 * pixel))


def compose(outer: Affine, inner: Affine) -> Affine:
    """Apply `inner`, then `outer`; the operator for this differs between affine's versions."""
    return Affine(*(np.reshape(tuple(outer), (3, 3)) @ np.reshape(tuple(inner), (3, 3))).flat[:6])


def mapped(t: Affine, x: Any, y: Any) -> tuple[Any, Any]:
    """Numbers or arrays under the transform; the operator for this differs likewise."""
    return t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f


def reprojected(source: CRS | None, target: CRS | None, x: Any, y: Any) -> tuple[Any, Any]:
    """Infinite where a point has no place in `target`. A missing CRS is taken to be the other."""
    if not (source and target) or source == target:
        return x, y
    try:
        return Transformer.from_crs(source.wkt, target.wkt, always_xy=True).transform(x, y)
    except ProjError as error:
        raise InputError(
            f"No transformation is known between {source} and {target}; give both files one CRS."
        ) from error
