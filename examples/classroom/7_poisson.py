"""A Poisson inverse problem, KL(b, Ax), with and without acceleration under Burg's kernel."""

import matplotlib.pyplot as plt
import torch

import torch_mirror as tm
from torch_mirror import plot

torch.manual_seed(0)
STEPS = 2000
a = torch.rand(40, 12, dtype=torch.float64) ** 4
b = a @ (torch.rand(12, dtype=torch.float64) - 0.5).clamp(min=0)  # so that the optimal value is 0


def run(kind, **options):
    """The loss after each step, and the γ of that step if it was searched for."""
    x = torch.full((12,), 0.1, dtype=torch.float64)
    optimizer, losses, gammas = kind([x], 1 / b.sum().item(), kernel="burg", **options), [], []

    def closure():
        x.grad = (1 - b / (a @ x)) @ a
        return tm.kernels.Entropy().divergence(b, a @ x)

    for _ in range(STEPS):
        optimizer.step(closure)
        losses.append(closure())
        gammas.append(optimizer.state[x].get("gamma"))
    return torch.stack(losses), gammas


runs = {
    "BregmanPG, 1/L": run(tm.BregmanPG),
    "accelerated, γ = 2": run(tm.AcceleratedBPG, restart=False),
    "accelerated, adaptive γ": run(tm.AcceleratedBPG, gamma="adaptive", restart=False),
}
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
plot.convergence({name: losses for name, (losses, _) in runs.items()}, ax=left)
left.set(xscale="log", xlabel="steps", ylabel="loss - optimum")
right.semilogx(range(2, STEPS + 1), runs["accelerated, adaptive γ"][1][1:], ".", color="#009E73")
right.axhline(2, color="black", linestyle="--")
right.set_xlabel("steps", fontsize=13)
right.set_ylabel("adaptive γ", fontsize=13)
figure.savefig("poisson.png", dpi=80)

rates = {name: (found[STEPS // 2] / found[-1]).log2().item() for name, (found, _) in runs.items()}
for name, rate in rates.items():
    print(f"{name}: over the second half the error falls like 1/k^{rate:.1f}")
