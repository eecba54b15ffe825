"""HTML templates. Every value is escaped, so a name from a file stays text."""

from functools import cache
from typing import Any

import jinja2

from dbs.pages import reasons, sketches


def render(template: str, **values: Any) -> str:
    page = _environment().get_template(f"{template}.html")
    return page.render(values, reasons=reasons, sketches=sketches)


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("dbs", "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
