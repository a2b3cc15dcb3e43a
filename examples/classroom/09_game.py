"""Rock, paper, scissors: plain steps cycle outward, and optimistic steps converge."""

import matplotlib.pyplot as plt
import torch

import torch_mirror as tm
from torch_mirror import plot

cost = torch.tensor([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])  # to the row player


def play(optimistic):
    """The row player's strategies, and what the two could still gain by deviating."""
    x, y = torch.tensor([0.5, 0.25, 0.25]), torch.tensor([0.5, 0.25, 0.25])
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer, path = tm.EntropicMD(groups, 0.25, optimistic=optimistic), []
    for _ in range(400):
        path.append(x.clone())
        x.grad, y.grad = cost @ y, x @ cost
        optimizer.step()
    return path, (x @ cost).max() - (cost @ y).min()


games = {"plain": play(False), "optimistic": play(True)}
figure, axes = plt.subplots(1, 2, figsize=(11, 5.2), layout="constrained")
for ax, (name, (path, gain)) in zip(axes, games.items(), strict=True):
    plot.simplex(path[:250], labels=["rock", "paper", "scissors"], optimum=[1 / 3] * 3, ax=ax)
    ax.set_title(f"{name} steps; ★ is the equilibrium", fontsize=15)
    print(f"{name}: after 400 rounds the players could gain {gain:.3f} by deviating")
figure.savefig("game.png", dpi=80)
