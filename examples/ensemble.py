"""Learn the weights of an ensemble of classifiers on scikit-learn's handwritten digits.

The loss is the mean of -log(Σ weight·probability of the true digit). It is convex in the weights,
so the gap proves how far each answer can be from the best.
"""

from functools import partial
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict, train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier

import torch_mirror as tm

TOLERANCE, BUDGET = 1e-6, 5000
MODELS = {
    "logistic regression": LogisticRegression(C=10, max_iter=1000),
    "linear discriminant": LinearDiscriminantAnalysis(),
    "naive Bayes": GaussianNB(var_smoothing=0.05),
    "5 nearest neighbours": KNeighborsClassifier(),
    "decision tree": DecisionTreeClassifier(random_state=0),
    "random forest": RandomForestClassifier(random_state=0),
}
SEARCH = {"constraint": "simplex", "line_search": True, "same_objective": True}
OPTIMIZERS = {
    "EntropicMD": partial(tm.EntropicMD, lr=1),
    "BregmanPG": partial(tm.BregmanPG, **SEARCH),
    "AcceleratedBPG": partial(tm.AcceleratedBPG, **SEARCH),
}


class Fit(NamedTuple):
    weights: torch.Tensor
    gap: float
    evaluations: int


def likelihood_tables():
    """Each model's probability of the true digit: out of fold, and on held-out images."""
    images, digits = load_digits(return_X_y=True)
    x, x_held, y, y_held = train_test_split(images / 16, digits, test_size=0.4, random_state=0)
    fitting, held = [], []
    for model in MODELS.values():
        out_of_fold = cross_val_predict(model, x, y, method="predict_proba")
        fitting.append(torch.tensor(out_of_fold[range(len(y)), y]))
        held.append(torch.tensor(model.fit(x, y).predict_proba(x_held)[range(len(y_held)), y_held]))
    return torch.stack(fitting, dim=1), torch.stack(held, dim=1)


def loss_of(weights, table):
    return -(table @ weights).log().mean()


def fit(table, make_optimizer, *, logits=False):
    """Step until the gap is within the tolerance, or the budget of evaluations is spent."""
    param = torch.nn.Parameter(torch.full_like(table[0], 1 / len(MODELS)))
    optimizer, latest = make_optimizer([param]), Fit(param, torch.inf, 0)

    def closure():
        nonlocal latest
        optimizer.zero_grad()
        weights = param.softmax(0) if logits else param.clone()
        weights.retain_grad()
        loss = loss_of(weights, table)
        loss.backward()
        # optimizer.gap() gives this too, but Adam has no such method.
        gap = weights.grad @ weights.detach() - weights.grad.min()
        latest = Fit(weights.detach(), float(gap), latest.evaluations + 1)
        return loss

    while latest.gap > TOLERANCE and latest.evaluations < BUDGET:
        optimizer.step(closure)
    return latest


def main():
    table, held = likelihood_tables()
    fits = {name: fit(table, make) for name, make in OPTIMIZERS.items()}
    adam = {lr: fit(table, partial(torch.optim.Adam, lr=lr), logits=True) for lr in (0.01, 0.1, 1)}
    best = min(adam, key=lambda lr: (adam[lr].evaluations, adam[lr].gap))
    fits[f"Adam, lr={best}"] = adam[best]

    def row(label, values, style):
        print(f"{label:22}" + "".join(f"{value:>16{style}}" for value in values))

    print(f"{len(table)} digits to fit, {len(held)} held out. Each method stops at gap {TOLERANCE}")
    print(f"or {BUDGET} evaluations. Adam works on softmax logits, at the best of {list(adam)}.\n")
    row("", fits, "")
    for column, name in enumerate(MODELS):
        row(name, [found.weights[column] for found in fits.values()], ".4f")
    print()
    row("loss", [loss_of(found.weights, table) for found in fits.values()], ".7f")
    row("gap", [found.gap for found in fits.values()], ".1e")
    row("evaluations", [found.evaluations for found in fits.values()], "d")
    row("held-out loss", [loss_of(found.weights, held) for found in fits.values()], ".4f")
    alone = -held.log().mean(0)
    print(f"\nHeld-out loss of equal weights: {-held.mean(1).log().mean():.4f}")
    print(f"Of the best single model, {list(MODELS)[alone.argmin()]}: {alone.min():.4f}")


if __name__ == "__main__":
    main()
