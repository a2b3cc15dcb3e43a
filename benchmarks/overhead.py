"""The time of `minimize` on problems so small that only overhead counts."""

import torch

import torch_mirror as tm
from benchmarks.report import header, row
from benchmarks.timing import interleaved


def main() -> None:
    print("\nMicroseconds per evaluation on a 10-weight quadratic, set-up included")
    header("dtype", ["minimize", "LBFGS, strong Wolfe", "LBFGS, no search", "Ratios"])
    for dtype in (torch.float64, torch.float32):
        row(str(dtype)[6:], _cells(dtype))
    print("\nSeconds for 2,000 mixtures by minimize; the loop is timed on 100 of them")
    header("Table", ["batch=True", "A loop", "Ratio"])
    for shape in ((30, 3), (50, 5), (100, 10)):
        row("{} × {}".format(*shape), _batch_and_loop(shape))


def _batch_and_loop(shape) -> list[str]:
    generator = torch.Generator().manual_seed(0)
    tables = torch.rand(2000, *shape, generator=generator, dtype=torch.float64) ** 3
    start = torch.ones(2000, shape[1], dtype=torch.float64)

    def solve(table, start, batch):
        def loss(w):
            return -(table @ w[..., None]).log().mean((-2, -1))

        return tm.minimize(loss, start, constraint="simplex", batch=batch)

    tasks = {
        "batch": lambda: solve(tables, start, True),
        "loop": lambda: [solve(table, start[0], False) for table in tables[:100]],
    }
    batch, loop = interleaved(tasks, 3).values()
    return [f"{batch:.2f}", f"{20 * loop:.1f}", f"{20 * loop / batch:.0f}"]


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
