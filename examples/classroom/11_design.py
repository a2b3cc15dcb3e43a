"""D-optimal design with Burg's kernel. Its dual is the smallest ellipse around the points."""

import matplotlib.pyplot as plt
import torch

import torch_mirror as tm

torch.manual_seed(2)
points = (torch.randn(60, 2) @ torch.tensor([[1.5, 0.6], [0, 0.7]])).double()
lifted = torch.cat([points, torch.ones(60, 1)], 1)


def loss(w):
    return -torch.logdet(lifted.T * w @ lifted)  # 1-smooth relative to Burg's kernel


w = tm.minimize(loss, [1] * 60, constraint="simplex", kernel="burg").x
centre = w @ points
root = torch.linalg.cholesky(2 * (points - centre).T * w @ (points - centre))
radii = torch.linalg.solve(root, (points - centre).T).norm(dim=0)  # 1 on the ellipse
angles = torch.linspace(0, 2 * torch.pi, 200).double()
ellipse = centre + torch.stack([angles.cos(), angles.sin()], 1) @ root.T

chosen = w > 1e-3
figure, ax = plt.subplots(layout="constrained")
ax.plot(*ellipse.T, color="#0072B2", linewidth=2.2, label="smallest ellipse")
ax.scatter(*points[~chosen].T, s=20, color="0.4", label="no weight")
ax.scatter(*points[chosen].T, s=600 * w[chosen], color="#D55E00", marker="D", label="area = weight")
ax.set_xlabel("$x_1$", fontsize=13)
ax.set_ylabel("$x_2$", fontsize=13)
ax.set_aspect("equal")
ax.legend(fontsize=12)
figure.savefig("design.png", dpi=90)
print(f"{chosen.sum()} of 60 points carry the design. The farthest has radius {radii.max():.5f}.")
