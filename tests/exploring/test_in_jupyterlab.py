"""The widget in real JupyterLab on loopback. DBS_SCREENSHOTS names a folder for its pictures."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest

browsing = pytest.importorskip("playwright.sync_api")
expect, sync_playwright = browsing.expect, browsing.sync_playwright

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")

PATIENCE_MS = 60_000
CELLS = (
    "import dbs\nscene = dbs.demo.indian_pines()\nexplorer = dbs.explore(scene, 15)\nexplorer",
    'print("same:", explorer.selection == eval(explorer.call), explorer.selection.bands)',
    'print("ready")',
)
SETTINGS = (
    "--no-browser",
    "--allow-root",
    "--ip=127.0.0.1",
    "--port=0",
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
)

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not BROWSER, reason="needs Chromium")]


@pytest.fixture
def server(tmp_path):
    """What it says of itself, such as its ``url`` and ``token``."""
    cells = list(map(nbformat.v4.new_code_cell, CELLS))
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "explore.ipynb"
    )
    folders = {
        f"JUPYTER_{kind}_DIR": str(tmp_path / "jupyter") for kind in ("CONFIG", "DATA", "RUNTIME")
    }
    settings = tmp_path / "jupyter/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    command = [sys.executable, "-m", "jupyterlab", *SETTINGS]
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | folders) as process:
        try:
            while not (
                files := [f for f in tmp_path.glob("jupyter/jpserver-*.json") if f.stat().st_size]
            ):
                assert process.poll() is None
                time.sleep(0.2)
            yield json.loads(files[0].read_text())
        finally:
            process.terminate()


@pytest.fixture
def page(server):
    """The notebook. Whatever it asks of another host is refused, and fails the test."""
    elsewhere = []
    with sync_playwright() as playwright:
        arguments = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=BROWSER, args=arguments)
        page = browser.new_page(viewport={"width": 1250, "height": 1000})
        page.on("request", lambda request: elsewhere.append(request.url))
        page.set_default_timeout(PATIENCE_MS)
        expect.set_options(timeout=PATIENCE_MS)
        page.goto(f"{server['url']}doc/tree/explore.ipynb?token={server['token']}")
        yield page
        browser.close()
    assert not [url for url in elsewhere if url.startswith("http") and server["url"] not in url]


def run_cell(page, number):
    page.locator(".jp-Cell .cm-content").nth(number).click()
    page.keyboard.press("Control+Enter")


def test_exploring_a_scene_by_hand(page, tmp_path):
    pictures, errors = Path(os.environ.get("DBS_SCREENSHOTS", tmp_path)), []
    # A cell that is run before its kernel is there asks for one, or is not run at all.
    page.locator(".jp-StatusBar-TextItem", has_text="| Idle").wait_for()
    page.add_locator_handler(page.locator(".jp-Dialog .jp-mod-accept"), lambda ok: ok.click())
    while not page.locator(".jp-OutputArea-output", has_text="ready").count():
        run_cell(page, 2)
        page.wait_for_timeout(2000)
    page.locator('.lm-TabBar-tab[data-id="filebrowser"]').click()  # Closes it.
    page.on("pageerror", lambda error: errors.append(error.message))
    run_cell(page, 0)
    widget = page.locator(".dbs-explorer")
    call, spectrum = widget.locator(".call"), widget.locator(".spectrum")
    expect(widget.locator(".bands button")).to_have_count(15)

    widget.locator("input").fill("8")
    expect(call).to_have_text("dbs.select_bands(scene, 8)")
    expect(spectrum.locator(".chosen")).to_have_count(8)

    side = widget.locator("canvas").bounding_box()["width"]
    widget.locator("canvas").click(position={"x": side * 100.5 / 145, "y": side * 120.5 / 145})
    expect(spectrum.locator("text.pixel")).to_have_text("row 120, column 100")

    def along(share):
        return {"x": share * spectrum.bounding_box()["width"], "y": 100}

    for said in ("keep=", "avoid=", "(scene, 8)", "keep="):
        spectrum.click(position=along(0.3))
        expect(call).to_contain_text(said)
    spectrum.drag_to(spectrum, source_position=along(0.85), target_position=along(0.96))
    expect(call).to_contain_text("avoid=")
    assert spectrum.locator(".excluded rect").count() > 10
    page.mouse.move(0, 0)
    widget.screenshot(path=pictures / "explore.png")

    widget.locator("select").select_option("30")
    expect(widget.locator(".caption")).to_contain_text("Band 30 ")
    red, green, blue, _ = widget.locator("canvas").evaluate(
        "canvas => [...canvas.getContext('2d').getImageData(40, 40, 1, 1).data]"
    )
    assert red == green == blue > 0

    chosen = [
        int(text.split()[0]) for text in widget.locator("button:not(.reset)").all_inner_texts()
    ]
    run_cell(page, 1)
    expect(page.locator(".jp-Cell").nth(1)).to_contain_text(f"same: True {chosen}")

    page.set_viewport_size({"width": 520, "height": 1500})
    page.wait_for_function("document.querySelector('.spectrum').clientWidth < 500")
    assert widget.evaluate("widget => widget.scrollWidth <= widget.clientWidth")
    widget.screenshot(path=pictures / "explore-narrow.png")
    assert errors == []
