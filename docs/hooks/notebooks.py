"""Runs the notebooks, which are kept without outputs, and adds each to the site as a page."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
WIDGET = "application/vnd.jupyter.widget-view+json"


def on_config(config: MkDocsConfig) -> None:
    config.nav.append({"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    texts = [path.read_text(encoding="utf-8") for path in NOTEBOOKS]
    with ThreadPoolExecutor(2) as pool:
        for path, notebook in zip(NOTEBOOKS, pool.map(_run, texts), strict=True):
            page, resources = MarkdownExporter().from_notebook_node(
                notebook, {"unique_key": path.stem}
            )
            for name, content in {f"{path.stem}.md": page, **resources["outputs"]}.items():
                files.append(File.generated(config, f"notebooks/{name}", content=content))


@cache  # `mkdocs serve` builds again at each change to a page.
def _run(text: str) -> nbformat.NotebookNode:
    notebook = nbformat.reads(text, 4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, resources={"metadata": {"path": folder}})
        client.execute(env={**os.environ, "TMPDIR": folder})
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            _make_static(output)
    return notebook


def _make_static(output: nbformat.NotebookNode) -> None:
    data = output.get("data", {})
    if WIDGET in data:
        # A widget needs a kernel. Those that are not a cell's result are progress bars.
        is_result = output.output_type == "execute_result"
        output.data = {"text/markdown": "*Run the notebook to use this widget.*" * is_result}
    elif data.get("text/plain", "").startswith(("<xarray.", "<Client")):
        # The theme breaks xarray's HTML, and a client's links to a dashboard that is gone.
        data.pop("text/html", None)
    elif "text/html" in data:
        # Markdown leaves alone what is inside one block.
        data["text/html"] = f'<div style="overflow-x: auto">{data["text/html"]}</div>'
