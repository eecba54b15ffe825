"""Puts each command's help in place of `MARK`, so that the reference follows the parser."""

import io
import os
from contextlib import redirect_stdout, suppress
from typing import Any
from unittest.mock import patch

from dbs.cli.parser import COMMANDS, build_parser

MARK = "<!-- each command's help -->"


def on_page_markdown(markdown: str, **_: Any) -> str:
    if MARK not in markdown:
        return markdown
    sections = (f"### dbs {name}\n\n```text\n{_help(name)}```\n" for name in COMMANDS)
    return markdown.replace(MARK, "\n".join(sections))


def _help(name: str) -> str:
    # argparse takes its width and colours from the terminal.
    terminal = patch.dict(os.environ, COLUMNS="80", PYTHON_COLORS="0")
    with terminal, redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        build_parser().parse_args([name, "--help"])
    return printed.getvalue()
