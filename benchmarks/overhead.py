"""The time per evaluation on a problem so small that only overhead counts."""

import torch

import torch_mirror as tm
from benchmarks.report import header, row
from benchmarks.timing import interleaved


def main() -> None:
    print("\nMicroseconds per evaluation on a 10-weight quadratic, set-up included")
    header("dtype", ["minimize", "LBFGS, strong Wolfe", "LBFGS, no search", "Ratios"])
    for dtype in (torch.float64, torch.float32):
        row(str(dtype)[6:], _cells(dtype))


def _cells(dtype) -> list[str]:
    generator = torch.Generator().manual_seed(0)
    a, b = (torch.randn(shape, generator=generator, dtype=dtype) for shape in ((20, 10), (20,)))
    start, calls = torch.full((10,), 0.1, dtype=dtype), [0]

    def loss(w):
        calls[0] += 1
        return (a @ w - b).square().mean()

    def lbfgs(search):
        x = start.clone().requires_grad_()
        optimizer = torch.optim.LBFGS([x], max_iter=100, line_search_fn=search)

        def closure():
            optimizer.zero_grad()
            value = loss(x)
            value.backward()
            return value

        optimizer.step(closure)

    tasks = {
        "minimize": lambda: tm.minimize(loss, start, constraint="simplex"),
        "wolfe": lambda: lbfgs("strong_wolfe"),
        "plain": lambda: lbfgs(None),
    }
    micros = []
    for task, seconds in zip(tasks.values(), interleaved(tasks, 200).values(), strict=True):
        calls[0] = 0
        task()
        micros.append(1e6 * seconds / calls[0])
    return [f"{m:.0f}" for m in micros] + [
        f"{micros[0] / micros[1]:.2f}, {micros[0] / micros[2]:.2f}"
    ]
