"""Fits of large tables, each in a fresh process so that its memory shows."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import torch_mirror as tm
from benchmarks import problems
from benchmarks.report import header, row
from benchmarks.timing import in_fresh_process, with_peak_memory


def tall(rows):
    return problems.scale_mixture(50, rows).likelihood


def wide():
    samples = np.random.default_rng(0).normal(size=200) + np.repeat([-3, 0, 1, 4], 50)
    return np.exp(-((samples[:, None] - np.linspace(-6, 7, 20_000)) ** 2) / 2)


def reads(rows=200_000, columns=50_000):
    """Each row has its source, drawn by abundance, and nine decoys."""
    random = np.random.default_rng(0)
    indices = random.integers(columns, size=(rows, 10), dtype=np.int32)
    indices[:, 0] = random.choice(columns, rows, p=random.dirichlet([0.3] * columns))
    starts = np.arange(0, indices.size + 1, 10, dtype=np.int32)
    return sparse.csr_array((random.random(indices.size), indices.ravel(), starts), (rows, columns))


TABLES = {
    "10⁵ × 50": partial(tall, 10**5),
    "10⁶ × 50": partial(tall, 10**6),
    "200 × 20,000": wide,
    "sparse 200,000 × 50,000": reads,
}


def measure(name: str) -> None:
    table = TABLES[name]()
    size = table.data.nbytes + table.indices.nbytes if sparse.issparse(table) else table.nbytes
    _, megabytes = with_peak_memory(partial(tm.fit_mixture_weights, table))
    start = time.perf_counter()
    result = tm.fit_mixture_weights(table)
    seconds = time.perf_counter() - start
    gap = (1 / (table @ result.x.numpy()) @ table).max() / table.shape[0] - 1
    row(
        name,
        [
            f"{size / 1e6:.0f}",
            result.evaluations,
            f"{seconds:.2f}",
            f"{megabytes:.0f}",
            f"{gap:.0e}",
        ],
    )


def measure_mapped(path: Path, fit: str) -> None:
    """Pages of the file are the system's to drop, so only the process's own memory counts."""
    table = np.load(path, mmap_mode="r")
    target = np.asarray(table[:, :5].mean(1)) + np.float32(0.01) * table[::-1, 7]
    task = partial(getattr(tm, fit), table, *[target] * (fit == "least_squares"))
    start = time.perf_counter()
    result, megabytes = with_peak_memory(task, lambda info: info.rss - info.shared)
    cells = [f"{table.nbytes / 1e6:.0f}", f"{time.perf_counter() - start:.2f}", f"{megabytes:.0f}"]
    row(f"{len(table):,} × 50", [fit, *cells, result.status])


def main() -> None:
    header("Table", ["Its MB", "Evaluations", "Seconds", "Peak extra MB", "True gap"])
    for name in TABLES:
        in_fresh_process(measure, name)
    header("Memory-mapped float32", ["Fit", "Its MB", "Seconds", "Peak extra MB", "Status"])
    block = tall(10**5).astype(np.float32)[np.random.default_rng(0).permutation(10**5)]
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**6, 10**7):
            path = Path(folder, f"{rows}.npy")
            stored = np.lib.format.open_memmap(path, "w+", np.float32, (rows, 50))
            stored.reshape(-1, *block.shape)[:] = block
            del stored
            for fit in ("least_squares", "fit_mixture_weights"):
                in_fresh_process(measure_mapped, path, fit)
