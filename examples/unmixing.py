"""Train a network through a solve: how much of each digit is in a blend of several?

Each input is a blend of three handwritten digits. A network maps it, and the ten average digits, to
features. `tm.least_squares` then finds the ten shares that best rebuild the blend's features from
theirs. The shares are probabilities, many of them zero, and their gradient trains the network.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_mirror as tm


def blends(images, labels, count):
    picks, shares = torch.randint(len(images), (count, 3)), torch.rand(count, 3).mul(3).softmax(1)
    truth = torch.zeros(count, 10).scatter_add_(1, labels[picks], shares)
    return (shares[:, :, None] * images[picks]).sum(1), truth


def main(steps=600):
    torch.manual_seed(0)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    train, test = (images[:1200], labels[:1200]), blends(images[1200:], labels[1200:], 2000)
    means = torch.stack([train[0][train[1] == digit].mean(0) for digit in range(10)])
    features, logits = (
        nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, n)) for n in (32, 10)
    )

    def through_a_solve(x):
        return tm.least_squares(features(means).T, features(x), differentiable=True).x.float()

    def by_softmax(x):
        return logits(x).softmax(1)

    optimizer = torch.optim.Adam([*features.parameters(), *logits.parameters()], lr=3e-3)
    for _ in range(steps):
        x, truth = blends(*train, 128)
        optimizer.zero_grad()
        sum(
            (model(x) - truth).square().sum(1).mean() for model in (through_a_solve, by_softmax)
        ).backward()
        optimizer.step()

    with torch.no_grad():
        guesses = {
            "least squares on raw pixels": tm.least_squares(means.T, test[0]).x,
            "a network with a softmax": by_softmax(test[0]),
            "a network trained through the solve": through_a_solve(test[0]),
        }
    print("Share that goes to the wrong digits, on blends of unseen images:")
    errors = {name: (x - test[1]).abs().sum(1).mean().item() / 2 for name, x in guesses.items()}
    for name, x in guesses.items():
        print(f"  {name:<36} {errors[name]:.1%}, with {(x == 0).float().mean():.0%} exact zeros")
    return errors


if __name__ == "__main__":
    main()
