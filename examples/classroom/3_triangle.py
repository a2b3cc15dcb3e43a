"""Three ways to stay in the triangle: aim at a corner, project, or multiply."""

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torch_mirror as tm
from torch_mirror import plot

STEPS = 20
target, curvature = torch.tensor([0.9, 0.2, -0.15]), torch.tensor([0.5, 1.0, 3.0])


def loss(w):
    return curvature @ (w - target) ** 2 / 2


def path(kind, **options):
    w = torch.tensor([0.05, 0.35, 0.6])
    optimizer, points = kind([w], constraint="simplex", **options), [w.clone()]
    for _ in range(STEPS):
        w.grad = curvature * (w - target)
        optimizer.step()
        points.append(w.clone())
    return torch.stack(points)


paths = {
    "Frank-Wolfe": path(tm.FrankWolfe),
    "projected gradient": path(tm.BregmanPG, lr=0.3, kernel="euclidean"),
    "entropic": path(tm.EntropicMD, lr=0.8),
}
figure, ax = plt.subplots(figsize=(7, 5.5), layout="constrained")
plot.simplex(paths, loss, ax=ax)
figure.savefig("triangle.png", dpi=90)

whole = {line: line.get_xydata() for line in ax.lines}


def show_until(step):
    for line, points in whole.items():
        line.set_data(*points[: step + 1].T)


FuncAnimation(figure, show_until, STEPS + 1).save("triangle.gif", "pillow", fps=3, dpi=55)
for name, points in paths.items():
    print(
        f"{name}: after {STEPS} steps the third weight, whose optimum is 0, is {points[-1, 2]:.1e}"
    )
