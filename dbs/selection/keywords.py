"""From the keywords that the public functions spell out to a method's parameters."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from dbs.methods.thbscur.parameters import Parameters


def solver_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of THBSCUR's parameters that a call set, from the function's ``locals()``."""
    names = [field.name for field in fields(Parameters)]
    return {name: arguments[name] for name in names if arguments[name] is not None}
