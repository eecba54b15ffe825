"""Packages in which each module adds one thing: a method, a reader or some writers."""

import pkgutil
from importlib import import_module

_NO_PLUGINS = ("interface", "shared")


def plugin_names(package: str) -> list[str]:
    """Found without importing any of them."""
    modules = pkgutil.iter_modules(import_module(package).__path__)
    return sorted(module.name for module in modules if module.name not in _NO_PLUGINS)
