"""Group DRO on handwritten digits, three of which are rare in training.

The model minimises the weighted loss of the ten groups, while EntropicMD maximises it.
"""

import torch
from torch.nn.functional import cross_entropy

import digits
import torch_mirror as tm

RARE = torch.tensor([3, 8, 9])


def accuracies(method, decay, seed):
    """The test accuracy on each digit."""
    torch.manual_seed(seed)
    (x, y), (test_x, test_y) = digits.split()
    kept = ~torch.isin(y, RARE) | (torch.rand(len(y)) < 0.15)
    x, y, model = x[kept], y[kept], digits.network()
    optimizer = torch.optim.Adam(model.parameters(), 3e-3, weight_decay=decay)
    weights = torch.full((10,), 0.1) if method != "average loss" else y.bincount() / len(y)
    adversary = tm.EntropicMD([weights], lr=0.02, maximize=True)
    for _ in range(600):
        losses = digits.group_means(cross_entropy(model(x), y, reduction="none"), y, 10)
        if method == "group DRO":
            # Step the weights first. The step is in place, so a loss formed earlier would break.
            weights.grad = losses.detach()
            adversary.step()
        optimizer.zero_grad()
        (weights @ losses).backward()
        optimizer.step()
    return digits.group_means((model(test_x).argmax(1) == test_y).float(), test_y, 10)


def main(seeds=3):
    print(f"Test accuracy, mean of {seeds} seeds")
    print(f"{'':16}{'weight decay':>13}{'mean digit':>12}{'worst digit':>13}")
    worst = {}
    # With little decay every group's training loss vanishes, and then the weights matter less.
    for decay in (1e-4, 0.02):
        for method in ("average loss", "equal weights", "group DRO"):
            found = torch.stack([accuracies(method, decay, seed) for seed in range(seeds)])
            worst[method, decay] = found.amin(1).mean().item()
            print(f"{method:16}{decay:13g}{found.mean():12.3f}{worst[method, decay]:13.3f}")
    return worst


if __name__ == "__main__":
    main()
