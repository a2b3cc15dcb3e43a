"""scikit-learn's handwritten digits, as the training examples use them."""

import torch
from sklearn.datasets import load_digits


def split():
    """1200 training and 597 test images, each a row of 64 pixels in [0, 1], with their digits."""
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return [(pixels[part].float() / 16, labels[part]) for part in order.split(1200)]


def network(width=64):
    return torch.nn.Sequential(
        torch.nn.Linear(64, width), torch.nn.ReLU(), torch.nn.Linear(width, 10)
    )


def group_means(values, groups, count):
    """The mean of the values in each group, and 0 for a group with none."""
    members = torch.nn.functional.one_hot(groups, count).to(values.dtype)
    return values @ members / members.sum(0).clamp(min=1)
