"""A warm whole-scene `select_bands` against the same 20 steps on the whole cube in NumPy.

    python -m pipelines.benchmarks.solver

The baseline is meant to be fair: float32, real FFTs, rank-r factors, only V kept per axis,
thresholds found by sums from a warm start, all cores open to BLAS and the FFT, and the same
k-means at the end.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import NDArray

import dbs
from dbs.demo import indian_pines
from dbs.methods.thbscur.clustering import embed, group_bands
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.sampled_lines import SampledLines
from dbs.tensor.cur import t_cur
from pipelines.whole_cube import low_rank_part

STEPS, K, TARGET = 20, 15, 5.0


def whole_cube(cube: NDArray) -> NDArray:
    settings = SolverParameters()
    rows, columns = SampledLines.draw(cube.shape[:2], cube.shape[2], settings, seed=0).lines
    b = low_rank_part(cube, lambda tensor: t_cur(tensor, rows, columns, settings.rank), STEPS)
    spectra = b.reshape(-1, b.shape[2])
    return group_bands(embed((spectra.T @ spectra).astype(np.float64)), K, seed=0).central


def seconds(run: Callable[[], object]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    cube = np.ascontiguousarray(indian_pines().transpose("y", "x", "band").values)

    def with_dbs() -> None:
        dbs.select_bands(cube, K, patch="scene", max_iter=STEPS, tol=0, progress=False)

    def with_numpy() -> None:
        with scipy.fft.set_workers(-1):
            whole_cube(cube)

    pairs = []
    for _ in range(repeats):
        with_dbs()  # Warms the kernels, and lets the baseline's BLAS threads go to sleep.
        pairs.append((seconds(with_dbs), seconds(with_numpy)))
    dbs_time, numpy_time = map(statistics.median, zip(*pairs, strict=True))
    print(f"whole-cube NumPy  {numpy_time:6.2f} s")
    print(f"dbs.select_bands  {dbs_time:6.2f} s")
    print(f"ratio             {numpy_time / dbs_time:6.1f}x (target {TARGET:g}x)")


if __name__ == "__main__":
    main()
