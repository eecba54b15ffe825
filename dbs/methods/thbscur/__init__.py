"""THBSCUR: its solver, grouping and pick."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name != "METHOD":
        raise AttributeError(name)
    from dbs.methods.thbscur.fitting import METHOD

    return METHOD
