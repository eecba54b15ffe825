"""Distributed band selection for hyperspectral scenes.

Start with `open_scene`, `check`, `select_bands` and `write_scene`.

The names in ``__all__`` are the public interface; every other submodule is internal.
They load on first use, so that ``dbs --help`` starts at once.
"""

import lazy_loader as _lazy_loader

from dbs import accessor as _accessor

# The names, and the modules that hold them, are listed in __init__.pyi.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_accessor.register()
