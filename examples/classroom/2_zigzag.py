"""Gradient descent zigzags on a quadratic. The kernel that matches it goes straight."""

import torch

import torch_mirror as tm
from torch_mirror import plot

hessian = torch.tensor([[2.0, 3.0], [3.0, 14.0]])


def loss(x):
    return x @ hessian @ x / 2


def path(kernel, lr):
    x = torch.tensor([-4.0, 2.2])
    optimizer, points = tm.BregmanPG([x], lr, kernel=kernel), [x.clone()]
    while loss(x) > 1e-6:
        x.grad = hessian @ x
        optimizer.step()
        points.append(x.clone())
    return points


best_rate = 2 / hessian.trace().item()  # 2/(smallest + largest eigenvalue)
paths = {
    "Euclidean kernel, at its best rate": path("euclidean", best_rate),
    "Quadratic kernel": path(tm.kernels.Quadratic(hessian), 1),
}
plot.plane(paths, loss).figure.savefig("zigzag.png", dpi=90)
for name, points in paths.items():
    print(f"{name}: steps to a loss of 1e-6: {len(points) - 1}")
