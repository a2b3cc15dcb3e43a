"""A network with simplex-weighted branches and box-constrained gates, under one MirrorAdam.

The baseline is the same network with softmax and sigmoid logits, under AdamW.
"""

import torch
from torch import nn

import digits
import torch_mirror as tm

GATE_COST = 2e-3  # for each pixel that is fully open


class Network(nn.Module):
    def __init__(self, logits):
        super().__init__()
        convolution = nn.Sequential(
            nn.Unflatten(1, (1, 8, 8)),
            nn.Conv2d(1, 8, 3),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(288, 10),
        )
        self.branches = nn.ModuleList([nn.Linear(64, 10), digits.network(), convolution])
        self.logits = logits
        self.mix = nn.Parameter(torch.full((3,), 0.0 if logits else 1 / 3))
        self.gates = nn.Parameter(torch.full((64,), 0.0 if logits else 0.5))

    def mix_and_gates(self):
        return (
            (self.mix.softmax(0), self.gates.sigmoid()) if self.logits else (self.mix, self.gates)
        )

    def forward(self, x):
        mix, gates = self.mix_and_gates()
        return torch.stack([branch(x * gates) for branch in self.branches], -1) @ mix


def optimizer_for(model):
    groups = [
        {"params": model.branches.parameters(), "weight_decay": 0.1},
        {"params": [model.mix], "lr": 0.01},
        {"params": [model.gates], "lr": 0.05},
    ]
    if model.logits:
        return torch.optim.AdamW(groups, lr=5e-3, weight_decay=0)
    groups[1].update(constraint="simplex")
    groups[2].update(constraint=tm.Box(0, 1), kernel="bit_entropy")
    return tm.MirrorAdam(groups, lr=5e-3)


def train(logits, seed, steps=800):
    """The test accuracy, the count of open gates, and the three weights."""
    torch.manual_seed(seed)
    (x, y), (test_x, test_y) = digits.split()
    model = Network(logits)
    optimizer = optimizer_for(model)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in torch.randint(len(y), (steps, 64)):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(x[batch]), y[batch])
        (loss + GATE_COST * model.mix_and_gates()[1].sum()).backward()
        optimizer.step()
        scheduler.step()
    mix, gates = model.mix_and_gates()
    accuracy = (model(test_x).argmax(1) == test_y).float().mean()
    return torch.stack([accuracy, (gates > 0.1).sum(), *mix]).detach()


def main(seeds=3):
    columns = ["accuracy", "gates > 0.1", "linear", "dense", "convolution"]
    print(f"Mean of {seeds} seeds".ljust(18) + "".join(f"{name:>13}" for name in columns))
    means = {}
    for name, logits in (("MirrorAdam", False), ("AdamW on logits", True)):
        means[name] = sum(train(logits, seed) for seed in range(seeds)) / seeds
        print(f"{name:18}" + "".join(f"{value:13.3f}" for value in means[name]))
    return means


if __name__ == "__main__":
    main()
