"""Follow the leader, and follow the regularized leader (FTRL).

Two experts take turns to lose. The leader, who has lost least so far, is always the next to lose.
FTRL minimises the loss so far plus D(x, start)/lr, and that term keeps it from swinging.
"""

import math

import matplotlib.pyplot as plt
import torch

import torch_mirror as tm
from torch_mirror import plot

ROUNDS = 100
losses = torch.eye(2).repeat(ROUNDS // 2, 1)
losses[0] /= 2  # so that there is never a tie


def play(lr):
    w = torch.tensor([0.5, 0.5])
    optimizer, path = tm.EntropicMD([w], lr, lazy=True), []  # lazy=True is FTRL
    for loss in losses:
        path.append(w.clone())
        w.grad = loss
        optimizer.step()
    return torch.stack(path)


lr = math.sqrt(8 * math.log(2) / ROUNDS)
paths = {"follow the regularized leader": play(lr), "follow the leader": play(1e6)}
best_expert = losses.cumsum(0).amin(1)
regrets = {name: (path * losses).sum(1).cumsum(0) - best_expert for name, path in paths.items()}

plt.rcParams["font.size"] = 14
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
plot.weights(torch.stack([path[:16, 0] for path in paths.values()], 1), list(paths), ax=left)
plot.weights(torch.stack([*regrets.values()], 1), list(paths), ax=right)
left.set(xlabel="round", ylabel="weight on the first expert")
left.get_legend().remove()
right.axhline(math.sqrt(ROUNDS * math.log(2) / 2), color="0.3", linestyle=":", label="FTRL's bound")
right.set(xlabel="round", ylabel="regret")
right.legend()
figure.savefig("leader.png", dpi=85)
for name, regret in regrets.items():
    print(f"{name}: regret {regret[-1]:.1f} after {ROUNDS} rounds")
