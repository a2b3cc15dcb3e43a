"""Minibatch training of probabilities: MirrorAdam's rules beside Adam on logits or projected."""

import torch

import torch_mirror as tm
from benchmarks.report import header, row
from benchmarks.tasks import TASKS

STEPS, SEEDS, OTHERS_LR = 400, 6, 0.03
RATES = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0]
METHODS = ["logits", "prod", "adam", "projection"]


class Learner:
    """`tables()` are the probabilities, however they are stored."""

    def __init__(self, method, tables, others, lr):
        self._method = method
        self._params = [
            (t.log() if method == "logits" else t.clone()).requires_grad_() for t in tables
        ]
        self.others = [own.clone().requires_grad_() for own in others]
        groups = [{"params": self._params, "lr": lr}, {"params": self.others, "lr": OTHERS_LR}]
        if method in ("prod", "adam"):
            groups[0].update(constraint="simplex", rule=method)
        self.optimizer = (tm.MirrorAdam if "rule" in groups[0] else torch.optim.Adam)(groups)

    def tables(self):
        return [p.softmax(-1) for p in self._params] if self._method == "logits" else self._params

    def step(self, loss):
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        for p in self._params if self._method == "projection" else ():
            # A floor keeps the logarithms finite.
            p.data = 1e-6 + (1 - 1e-6 * p.shape[-1]) * tm.project(p.detach(), "simplex")


def train(build, method, lr, seed):
    """The training loss at the start and at the end, and the held-out loss."""
    torch.manual_seed(seed)
    task = build()
    learner = Learner(method, task.tables, task.others, lr)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(learner.optimizer, STEPS)

    def loss(data):
        return task.loss(learner.tables(), learner.others, data)

    first = loss(task.train)
    try:
        for batch in torch.randint(len(task.train), (STEPS, task.batch)):
            learner.step(loss(task.train[batch]))
            scheduler.step()
    except (tm.StepError, ValueError):  # the loss is no longer finite
        return torch.tensor([first.item(), torch.inf, torch.inf])
    return (
        torch.stack([first, loss(task.train), loss(task.held_out)]).detach().nan_to_num(torch.inf)
    )


def at_best_rate(build, method, seeds=SEEDS):
    """Climb from a usual rate to the one with the least mean training loss."""
    means = {}

    def final(at):
        if 0 <= at < len(RATES) and at not in means:
            means[at] = sum(train(build, method, RATES[at], seed) for seed in range(seeds)) / seeds
        return means[at][1].item() if at in means else torch.inf

    best = RATES.index(0.003 if method == "projection" else 0.1)
    while (better := min((best, best - 1, best + 1), key=final)) != best:
        best = better
    return RATES[best], means[best].tolist()


def steps_to_revive(method, lr, seed):
    """One of eight sources is absent for 3,000 steps, and then gives half of the data."""
    torch.manual_seed(seed)
    models = (2 * torch.randn(8, 100)).softmax(1)
    learner = Learner(method, [torch.ones(8) / 8], [], lr)
    before, after = models[1:].mean(0), (models[0] + models[1:].mean(0)) / 2
    for step in range(-3000, 3000):
        (w,) = learner.tables()
        if step > 0 and w[0] > 0.25:
            break
        batch = torch.multinomial(before if step < 0 else after, 64, replacement=True)
        learner.step(-(w @ models[:, batch]).log().mean())
    return step


def main() -> None:
    print(
        f"\nAfter {STEPS} steps with cosine decay, at the best rate, as the mean of {SEEDS} seeds:"
    )
    print("the share of the logits' progress in training loss, the held-out loss, and that rate")
    header("Task", METHODS)
    for build in TASKS:
        found = [at_best_rate(build, method) for method in METHODS]
        first, baseline, _ = found[0][1]
        cells = [
            f"{(first - last) / (first - baseline):.2%}, {held:.4g}, {lr:g}"
            for lr, (_, last, held) in found
        ]
        row(build.__name__, cells)
    print("\nSteps until a weight is back at a quarter, as the median of three seeds")
    header("lr", METHODS[:3])
    for lr in (0.01, 0.03, 0.1):
        runs = [[steps_to_revive(method, lr, seed) for seed in range(3)] for method in METHODS[:3]]
        row(lr, [sorted(steps)[1] for steps in runs])
