"""Measuring time and memory."""

import gc
import multiprocessing
import statistics
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch


def interleaved(
    tasks: dict[str, Callable], rounds: int, calls: int = 1, device: str = "cpu"
) -> dict[str, float]:
    """Each task's median seconds per call. Taking turns gives all of them the same machine."""
    times = {name: [] for name in tasks}
    wait = getattr(torch, torch.device(device).type).synchronize
    for _ in range(rounds):
        for name, task in tasks.items():
            wait()
            start = time.perf_counter()
            for _ in range(calls):
                task()
            wait()
            times[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def fastest(task: Callable) -> float:
    """The least seconds of a call, over two seconds of calls. mixsqp.R times its peer alike."""
    times = []
    while sum(times) < 2:
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def with_peak_memory(task: Callable, size: Callable = lambda info: info.rss):
    """The task's result, and how many MB the resident memory rose, sampled each millisecond."""
    gc.collect()
    process, finished = psutil.Process(), threading.Event()
    samples = [size(process.memory_info())]

    def watch():
        while not finished.wait(0.001):
            samples.append(size(process.memory_info()))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = task()
    finally:
        finished.set()
        watcher.join()
    return result, (max(*samples, size(process.memory_info())) - samples[0]) / 1e6


def in_fresh_process(function: Callable, *arguments):
    """The function's result, computed where no earlier work has shaped the heap."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
