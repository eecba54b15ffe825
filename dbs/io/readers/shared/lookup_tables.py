"""Raw swaths that are placed on a map grid by a table of each map pixel's line and sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.io.readers.interface import StoredScene
from dbs.io.readers.shared.hdf5_files import open_file
from dbs.io.storage.location import Location
from dbs.scene.grid import Grid
from dbs.scene.source import Source
from dbs.scene.validity import storable_nodata
from dbs.scene.variables import Variable

_FILL = -9999
_BLOCK = (128, 128)


@dataclass(frozen=True)
class LookedUpSource:
    swath: Source
    location: Location
    tables: tuple[str, str]  #: of lines and of samples, from 1
    #: Whether a negative entry names a neighbour that fills a gap; if not, it is outside.
    has_infill: bool
    shape: tuple[int, int, int]
    fill: Any
    block: tuple[int, int] = _BLOCK

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.swath.dtype

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        with open_file(self.location) as file:
            window = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
            entries = np.nan_to_num([file[name][window] for name in self.tables]).astype(int)
        y, x = (np.abs(entries) if self.has_infill else entries) - 1
        placed = np.full((*y.shape, len(bands)), self.fill, self.dtype)
        _, height, width = self.swath.shape
        if (is_inside := (y >= 0) & (x >= 0) & (y < height) & (x < width)).any():
            y, x = y[is_inside], x[is_inside]
            part = self.swath.read(bands, range(y.min(), y.max() + 1), range(x.min(), x.max() + 1))
            placed[is_inside] = part.transpose(1, 2, 0)[y - y.min(), x - x.min()]
        return placed.transpose(2, 0, 1)


def with_usual_fill(variables: dict[str, Variable]) -> dict[str, Variable]:
    """JPL's and Planet's products fill with -9999, whether or not they say so."""
    return {
        name: v
        if "_FillValue" in v.attributes or v.dtype.kind not in "if" or v.dtype.itemsize == 1
        else replace(v, fill=_FILL)
        for name, v in variables.items()
    }


def placed(
    swath: StoredScene, lines: Variable, samples: Variable, grid: Grid, *, has_infill: bool
) -> StoredScene:
    dtype, provenance = swath.source.dtype, swath.provenance
    if (fill := swath.nodata) is None:
        fill = storable_nodata(_FILL, dtype) or np.iinfo(dtype).max
        provenance = provenance | {"nodata": "dbs, for pixels outside the swath"}
    shape = swath.source.shape[0], lines.shape[0], lines.shape[1]
    tables = lines.name, samples.name
    source = LookedUpSource(swath.source, swath.files[0], tables, has_infill, shape, fill)
    return replace(swath, source=source, grid=grid, nodata=fill, provenance=provenance)
