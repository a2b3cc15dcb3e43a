"""Each method's step as a multiple of Adam's, and MirrorAdam's peak memory."""

import math
from functools import partial

import torch

import torch_mirror as tm
from benchmarks.report import header, row
from benchmarks.steps import build, peak_bytes
from benchmarks.timing import in_fresh_process, interleaved

LR = 1e-3
# The tensors' shapes, the rounds, and the steps in each.
CASES = {
    "(22,)": ([(22,)], 101, 30),
    "(1024, 1024)": ([(1024, 1024)], 21, 2),
    "200 × (16,)": ([(16,)] * 200, 31, 2),
}
BOX = tm.Box(0, 1)


def capped(params, lr):
    return tm.EntropicMD(params, lr, constraint=tm.Simplex(upper=3 / params[0].shape[-1]))


METHODS = {
    "fused Adam": partial(torch.optim.Adam, fused=True),
    "EntropicMD": tm.EntropicMD,
    "with momentum": partial(tm.EntropicMD, momentum=0.9),
    "with a cap": capped,
    "BregmanPG, box": partial(tm.BregmanPG, constraint=BOX),
    "AcceleratedBPG, simplex": partial(tm.AcceleratedBPG, constraint="simplex"),
    "MirrorAdam, simplex": partial(tm.MirrorAdam, constraint="simplex"),
    "MirrorAdam, prod": partial(tm.MirrorAdam, constraint="simplex", rule="prod"),
    "MirrorAdam, box": partial(tm.MirrorAdam, constraint=BOX),
}


def measure(case, device):
    shapes, rounds, calls = CASES[case]
    methods = {"Adam": torch.optim.Adam, **METHODS}
    tasks = {name: build(partial(kind, lr=LR), shapes, device)[0] for name, kind in methods.items()}
    return interleaved(tasks, rounds, calls, device)


def adam_peak(shape, device):
    """The most memory in MirrorAdam's first steps on a simplex, state included, in parameters."""
    w = torch.full(shape, 1 / shape[-1], device=device)
    w.grad = torch.randn_like(w)

    def train():
        optimizer = tm.MirrorAdam([w], constraint="simplex")
        for _ in range(3):
            optimizer.step()

    return peak_bytes(train, device) / (4 * math.prod(shape))


def main(device: str = "cpu") -> None:
    times = [in_fresh_process(measure, case, device) for case in CASES]
    header("Step ÷ Adam's", list(CASES))
    row("Adam, ms", [f"{1e3 * found['Adam']:.3g}" for found in times])
    for name in METHODS:
        row(name, [f"{found[name] / found['Adam']:.2f}" for found in times])
    shapes = [(10**7,), (10**4, 10**3)]
    header("Peak memory, in parameters", shapes)
    row("MirrorAdam, simplex", [f"{adam_peak(shape, device):.2f}" for shape in shapes])
