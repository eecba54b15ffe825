"""HTML templates. Every value is escaped, so a name from a file stays text."""

from functools import cache
from typing import Any

import jinja2

from dbs.pages import reasons


def render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.html").render(values, reasons=reasons)


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("dbs", "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
