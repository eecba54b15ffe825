"""``scene.dbs`` on any DataArray or Dataset. Imports nothing heavy, as ``import dbs`` loads it."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from wrapt import register_post_import_hook

if TYPE_CHECKING:
    import xarray as xr

    from dbs.selection.decomposition import Decomposition


class Accessor:
    """Band selection on this array."""

    def __init__(self, scene: "xr.DataArray | xr.Dataset") -> None:
        self._scene = scene

    def select(self, k: Any, **options: Any) -> Any:
        """Choose k bands; see `dbs.select_bands`. ``selection.apply(scene)`` then reduces it."""
        from dbs.selection.selecting import select_bands

        return select_bands(self._scene, k, **options)

    def decompose(self, **options: Any) -> "Decomposition":
        """Split into a smooth low-rank part and a sparse one; see `dbs.decompose`."""
        from dbs.selection.decomposition import decompose

        return decompose(self._scene, **options)


def register() -> None:
    """As soon as xarray is loaded, so that ``dbs --help`` need not load it."""

    def add_to(xarray: ModuleType) -> None:
        xarray.register_dataarray_accessor("dbs")(Accessor)
        xarray.register_dataset_accessor("dbs")(Accessor)

    register_post_import_hook(add_to, "xarray")
