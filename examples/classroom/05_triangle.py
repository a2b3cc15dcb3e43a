"""Three ways to stay in the triangle: aim at a corner, project, or multiply.

One weight of the optimum is small, so the loss curves sharply there. A Euclidean step must be
short enough for that weight, and so crawls in the others. An entropic step scales with each weight.
"""

from functools import partial

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torch_mirror as tm
from torch_mirror import plot

STEPS, RATES = 4, torch.logspace(-2.5, 0, 26).tolist()
optimum = torch.tensor([0.2, 0.78, 0.02], dtype=torch.float64)


def loss(w):
    return optimum @ (optimum / w).log()  # the cross-entropy, less its minimum


def path(method, lr):
    w = torch.ones_like(optimum) / 3
    optimizer, points = method([w], lr, constraint="simplex"), [w.clone()]
    while len(points) <= STEPS and w.min() > 0:  # on an edge the gradient is infinite
        w.grad = -optimum / w
        optimizer.step()
        points.append(w.clone())
    return torch.stack(points)


methods = {
    "entropic": tm.EntropicMD,
    "projected gradient": partial(tm.BregmanPG, kernel="euclidean"),
    "Frank-Wolfe": tm.FrankWolfe,
}
paths = {  # each at the rate that ends lowest
    name: min((path(method, lr) for lr in RATES), key=lambda points: loss(points[-1]))
    for name, method in methods.items()
}
errors = {name: loss(points[-1]).item() for name, points in paths.items()}

figure, axes = plt.subplots(1, 3, figsize=(12, 4.8), layout="constrained")
for ax, (name, points) in zip(axes, paths.items(), strict=True):
    plot.simplex(points, loss, optimum=optimum, ax=ax)
    ax.set_title(f"{name}\nerror {errors[name]:.0e}", fontsize=17)
    print(f"{name}: after {STEPS} steps the loss is {errors[name]:.0e} above its minimum")
figure.supxlabel(f"{STEPS} steps toward the optimum ★, each method at its best rate", fontsize=15)
figure.savefig("triangle.png", dpi=85)

whole = {ax: ax.lines[0].get_xydata() for ax in axes}


def show_until(step):
    for ax, points in whole.items():
        ax.lines[0].set_data(*points[: step + 1].T)
        plt.setp(ax.patches[1:], visible=False)  # the arrows


FuncAnimation(figure, show_until, STEPS + 1).save("triangle.gif", "pillow", fps=1.5, dpi=55)
