"""Estimating a density matrix from counted measurements, on the spectraplex."""

import matplotlib.pyplot as plt
import torch

import torch_mirror as tm
from torch_mirror import plot

torch.manual_seed(0)
N, BASES, SHOTS = 6, 30, 1000
states = torch.linalg.qr(torch.randn(N, 2, dtype=torch.float64)).Q
truth = states * torch.tensor([0.7, 0.3]) @ states.T  # a mixture of two pure states
directions = torch.linalg.qr(torch.randn(BASES, N, N, dtype=torch.float64)).Q


def chances(density):
    return (directions @ density * directions).sum(-1)


counts = torch.distributions.Multinomial(SHOTS, chances(truth)).sample()


def loss(density):
    return -(counts * chances(density).log()).sum() / counts.sum()


start = torch.eye(N, dtype=torch.float64) / N
result = tm.minimize(loss, start, constraint=tm.Spectraplex(), kernel="matrix_entropy")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, name, matrix in zip(axes, ["truth", "estimate"], [truth, result.x], strict=False):
    image = ax.imshow(matrix.numpy(), cmap="PuOr", vmin=-truth.max(), vmax=truth.max())
    ax.set_title(name, fontsize=14)
    ax.set_xlabel("column", fontsize=13)
    ax.set_ylabel("row", fontsize=13)
figure.colorbar(image, ax=axes[:2])
plot.convergence(result, ax=axes[2])
figure.savefig("density_matrix.png", dpi=80)
eigenvalues = torch.linalg.eigvalsh(result.x).flip(0)
print(f"Eigenvalues {eigenvalues.numpy().round(3)}, where the truth has 0.7 and 0.3.")
print(f"Trace {result.x.trace():.6f}, gap {result.gap:.0e}.")
