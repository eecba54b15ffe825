"""Read a GeoTIFF from a loopback server with 50 ms of delay, on one thread and on four.

Run from the repository's root: python -m pipelines.benchmarks.remote
"""

import statistics
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr

import dbs
from tests.storage.serving import serving
from tests.support import make_cube, write_geotiff


def seconds(scene: xr.DataArray, threads: int) -> float:
    start = time.perf_counter()
    scene.data.compute(scheduler="threads", num_workers=threads)
    return time.perf_counter() - start


def main() -> None:
    with TemporaryDirectory() as folder, serving(folder) as server:
        layout = {"tiled": True, "blockxsize": 64, "blockysize": 64, "compress": "deflate"}
        write_geotiff(Path(folder) / "a.tif", make_cube(256, 256, 24), **layout)
        scene = dbs.open_scene(f"{server.url}/a.tif", tile=64)
        server.refusal = lambda request: time.sleep(0.05)
        pairs = [(seconds(scene, 1), seconds(scene, 4)) for _ in range(3)]
    for one, four in pairs:
        print(f"one thread {one:.2f} s, four threads {four:.2f} s")
    print(f"median ratio {statistics.median(one / four for one, four in pairs):.2f}")


if __name__ == "__main__":
    main()
