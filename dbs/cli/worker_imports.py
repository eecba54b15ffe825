"""Imported by the fork server alone: what local workers need, so that none imports it again."""

import gc
from importlib import import_module

_MODULES = (
    "distributed",
    "dbs.io.opening",
    "dbs.io.formats.gdal",
    "dbs.io.writing",
    "dbs.methods.thbscur.algorithm",
    "zarr",
)

gc.disable()
try:
    for name in _MODULES:
        import_module(name)
finally:
    # Frozen objects are never walked, so their pages stay shared between the workers.
    gc.freeze()
    gc.enable()
