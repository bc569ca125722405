"""Time and memory of `read_paths` on a long table in random row order, at three sizes."""

import pathlib
import resource
import tempfile
import time

import jax
import numpy as np

import pathep as pp


def write(file, n_rows):
    rng = np.random.default_rng(0)
    with file.open("w") as table:
        table.write("track,t,x,y\n")
        for rows in np.array_split(rng.permutation(n_rows), 100):
            columns = (rows % 100, rows // 100 / 150, *rng.normal(size=(2, len(rows))))
            cells = tuple(np.column_stack(columns).ravel().tolist())
            table.write("%d,%.4f,%.4f,%.4f\n" * len(rows) % cells)


def main():
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        file = pathlib.Path(folder, "tracks.csv")
        for n_rows in (10**4, 10**6, 10**7):
            write(file, n_rows)
            start = time.perf_counter()
            path = pp.read_paths(file)
            seconds = time.perf_counter() - start
            assert path.x.shape == (100, n_rows // 100, 2)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3  # kB on Linux
            size = file.stat().st_size / 1e6
            print(f"{n_rows:>10,} rows, {size:4.0f} MB: {seconds:5.1f} s, peak {peak:5.0f} MB")


if __name__ == "__main__":
    main()
