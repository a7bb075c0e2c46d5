"""Fit a Parquet data set that is over three times the workers' total memory limit.

    python studies/dask_parquet.py

It writes about 3.2 GB to a temporary folder, and removes it afterwards. Linux and macOS only.
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from wocrstats import WOCR

WORKERS, LIMIT = 2, 500_000_000  # bytes for each worker
FILES, ROWS, COLUMNS = 200, 50_000, 39
NAMES = [f"x{j}" for j in range(1, COLUMNS + 1)]
SLOPES = np.linspace(-1.0, 1.0, COLUMNS)
SITES = {"east": 0.0, "north": 0.5, "south": -0.25, "west": 1.0}
INTERCEPT = 2.0


def write_file(folder: Path, number: int) -> None:
    rng = np.random.default_rng(number)
    X = rng.normal(size=(ROWS, COLUMNS)) + rng.normal(size=(ROWS, 1))
    # The last site opens late, so no early partition knows all the levels.
    site = rng.integers(len(SITES) - (number < 0.9 * FILES), size=ROWS)
    frame = pd.DataFrame(X, columns=NAMES).assign(
        site=np.array(list(SITES))[site],
        y=INTERCEPT + X @ SLOPES + np.array(list(SITES.values()))[site] + rng.normal(size=ROWS),
    )
    frame.to_parquet(folder / f"part-{number:04}.parquet", use_dictionary=["site"])


def peak_memory() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=LIMIT,
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        folder = Path(name)
        for number in range(FILES):
            write_file(folder, number)
        size = sum(path.stat().st_size for path in folder.iterdir())
        print(f"Parquet: {FILES * ROWS:,} rows, {size / 1e9:.2f} GB in {FILES} files")
        print(f"Workers: {WORKERS} x {LIMIT / 1e6:.0f} MB; data {size / WORKERS / LIMIT:.1f}x that")

        processes, start = client.run(os.getpid), time.perf_counter()
        results = WOCR.from_formula("y ~ .", dd.read_parquet(folder)).fit()
        print(f"Fit: {time.perf_counter() - start:.1f} s")
        print(f"Peak memory of a worker: {max(client.run(peak_memory).values()) / 1e6:.0f} MB")
        print(f"Peak memory of this process: {peak_memory() / 1e6:.0f} MB")
        print(f"Workers restarted: {len(processes.items() - client.run(os.getpid).items())}")

    truth = {"Intercept": INTERCEPT, **dict(zip(NAMES, SLOPES, strict=True))}
    truth |= {f"site[T.{site}]": effect for site, effect in list(SITES.items())[1:]}
    error = (results.params - pd.Series(truth)).abs()
    print(f"Largest error of {len(error)} coefficients: {error.max(skipna=False):.4f}")
    print(f"Largest error in standard errors: {(error / results.bse).max():.1f}")


if __name__ == "__main__":
    main()
