"""Scenes and helpers that several test files use."""

import json
import os
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import pytest
import rasterio
from affine import Affine
from distributed import Client, LocalCluster

from dbs.execution.clusters import KEEP_LOST_WORKERS
from dbs.scene.find_place import find_place

TRANSFORM = Affine(30, 0, 380_952.37, 0, -30, 5_820_372.35)
ROTATED = Affine(3.9, 3.5, 581_226.7, 3.5, -3.9, 7_916_192.6)
CRS = "EPSG:32633"


def make_cube(height=30, width=26, bands=24, seed=0, dtype="int16"):
    """Five smooth materials in smooth patches, plus noise, as (y, x, band)."""
    random = np.random.default_rng(seed)
    y, x = np.mgrid[:height, :width] / 12
    waves = random.uniform(0.5, 3, (5, 3, 1, 1))
    shares = np.exp(1.5 * np.sin(waves[:, 0] * y + waves[:, 2]) * np.cos(waves[:, 1] * x))
    position = np.linspace(0, 1, bands)
    spectra = 0.6 + 0.4 * np.sin(random.uniform(2, 14, (5, 1)) * position + random.random((5, 1)))
    clean = np.einsum("myx,mb->yxb", shares / shares.sum(axis=0), spectra) * 6000
    return np.round(clean + random.normal(0, 25, clean.shape)).astype(dtype)


def wavelengths(count):
    return np.round(np.linspace(420.5, 2400.25, count), 3)


def damaged(cube, *, stripes=True, impulses=True, seed=0):
    """Dead columns and 5% impulses in a fifth of the bands; also returns those bands' indices."""
    random, result = np.random.default_rng(seed), cube.astype("float32")
    height, width, count = cube.shape
    bands = np.sort(random.choice(count, count // 5, replace=False))
    for band in bands:
        if stripes:
            result[:, random.choice(width, max(1, width // 20), replace=False), band] = cube.min()
        if impulses:
            hit = random.random((height, width)) < 0.05
            result[hit, band] = random.choice([cube.min(), cube.max()], hit.sum())
    return result, bands


def write_geotiff(path, cube, *, nm=None, scales=None, offsets=None, **profile):
    """Write (y, x, band) with rasterio alone."""
    height, width, count = cube.shape
    profile = {"crs": CRS, "transform": TRANSFORM, "driver": "GTiff"} | profile
    shape = {"height": height, "width": width, "count": count}
    with rasterio.open(path, "w", dtype=cube.dtype, **shape, **profile) as dataset:
        dataset.write(np.moveaxis(cube, 2, 0))
        for index, centre in enumerate([] if nm is None else nm, 1):
            dataset.update_tags(index, wavelength=centre, wavelength_units="nm")
        if scales is not None:
            dataset.scales = scales
        if offsets is not None:
            dataset.offsets = offsets
    return path


def pixels(scene):
    """A DataArray's values as (y, x, band)."""
    return scene.transpose("y", "x", "band").values


def grid_of(scene):
    return find_place(scene).grid


def shared_data(relative):
    """A real file that is not part of the project; skips the test where it is absent."""
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("DBS_TEST_DATA", default)) / relative
    if not path.exists():
        pytest.skip("need real files under DBS_TEST_DATA")
    return path


def no_computing():
    """Within this block, any dask computation fails the test."""

    def refuse(*_, **__):
        raise AssertionError("something was computed")

    return dask.config.set(scheduler=refuse)


@contextmanager
def process_cluster(workers=2, **options):
    with (
        dask.config.set(KEEP_LOST_WORKERS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refusal(self):
        """The one line of a refusal of bad input."""
        assert (self.status, self.out) == (2, ""), self
        (line,) = self.err.splitlines()
        return line


def write_envi(path, cube, *, interleave="bsq", order=0, offset=0, header=None, extra=""):
    """Write (y, x, band) with NumPy alone; `extra` is added to the header."""
    codes = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}
    stored = cube.transpose({"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave])
    path.write_bytes(
        b"\xff" * offset + stored.astype(cube.dtype.newbyteorder("<>"[order])).tobytes()
    )
    (header or path.with_suffix(".hdr")).write_text(
        f"ENVI\nsamples = {cube.shape[1]}\nlines = {cube.shape[0]}\nbands = {cube.shape[2]}\n"
        f"header offset = {offset}\ndata type = {codes[cube.dtype.str[1:]]}\n"
        f"interleave = {interleave}\nbyte order = {order}\n{extra}",
        encoding="utf-8",
    )
    return path


def braced(values):
    return "{" + ", ".join(map(str, values)) + "}"


def snapshot(folder):
    """Every file below a folder, with its bytes."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
