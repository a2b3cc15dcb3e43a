"""DoReMi-style domain reweighting on handwritten digits.

A small proxy model trains while EntropicMD moves weight to the domains where it lags a reference
model. The average of those weights then drives the sampler of a larger model. A domain with random
labels has a high loss but nothing to learn, so it should lose weight.
"""

import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import WeightedRandomSampler

import digits
import torch_mirror as tm

DOMAINS = ["upright", "transposed", "inverted", "random labels"]
SIZES = torch.tensor([1200, 300, 300, 1200])
STEPS, BATCH = 600, 64


def in_domains(images, labels, sizes):
    transposed = images.view(-1, 8, 8).mT.flatten(1)
    versions = [images, transposed, 1 - images, images.flip(1)]
    answers = [labels, labels, labels, torch.randint_like(labels, 10)]
    x, y = (
        torch.cat([part[:n] for part, n in zip(parts, sizes, strict=True)])
        for parts in (versions, answers)
    )
    return x, y, torch.arange(len(sizes)).repeat_interleave(torch.as_tensor(sizes))


def batches(domain, weights):
    # In float64, so that a rare domain's share of a huge data set is not rounded away.
    chances = (weights.double() / SIZES)[domain]
    return torch.tensor(list(WeightedRandomSampler(chances, STEPS * BATCH))).split(BATCH)


def train(data, weights, width):
    x, y, domain = data
    model = digits.network(width)
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
    for batch in batches(domain, weights):
        optimizer.zero_grad()
        cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
    return model


def learn_weights(data, reference):
    x, y, domain = data
    proxy, weights = digits.network(32), torch.full((4,), 0.25, dtype=torch.float64)
    optimizer = torch.optim.AdamW(proxy.parameters(), 3e-3)
    reweighter = tm.EntropicMD([weights], lr=0.1, maximize=True, smoothing=1e-3, average=True)
    with torch.no_grad():
        reference_losses = cross_entropy(reference(x), y, reduction="none")
    for batch in batches(domain, weights):
        losses = cross_entropy(proxy(x[batch]), y[batch], reduction="none")
        excess = (losses.detach() - reference_losses[batch]).clamp(min=0)
        weights.grad = digits.group_means(excess, domain[batch], 4).double()
        reweighter.step()
        optimizer.zero_grad()
        (weights.float() @ digits.group_means(losses, domain[batch], 4)).backward()
        optimizer.step()
    with reweighter.averaged():
        return weights.clone()


def compare(seed):
    """For each mixture, its four weights and then the test accuracy on the three real domains."""
    torch.manual_seed(seed)
    training, test = digits.split()
    data, (x, y, domain) = in_domains(*training, SIZES), in_domains(*test, [len(test[1])] * 4)
    mixtures = {"proportional": SIZES / SIZES.sum(), "uniform": torch.full((4,), 0.25)}
    mixtures["DoReMi"] = learn_weights(data, train(data, mixtures["proportional"], 32))
    results = {}
    for name, weights in mixtures.items():
        correct = train(data, weights, 128)(x).argmax(1) == y
        results[name] = torch.cat(
            [weights.float(), digits.group_means(correct.float(), domain, 4)[:3]]
        )
    return results


def main(seeds=3):
    runs = [compare(seed) for seed in range(seeds)]
    means = {name: sum(run[name] for run in runs) / seeds for name in runs[0]}
    print(f"Mean of {seeds} seeds".ljust(26) + "".join(f"{name:>14}" for name in means))
    labels = [f"weight of {name}" for name in DOMAINS] + [
        f"accuracy on {name}" for name in DOMAINS[:3]
    ]
    for index, label in enumerate(labels):
        print(f"{label:26}" + "".join(f"{values[index]:14.3f}" for values in means.values()))
    return means


if __name__ == "__main__":
    main()
