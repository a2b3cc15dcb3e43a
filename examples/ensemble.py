"""Learn the weights of an ensemble of classifiers on scikit-learn's handwritten digits."""

import numpy as np
import pandas as pd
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

TOLERANCE, BUDGET, ADAM_RATES = 1e-6, 5000, (0.01, 0.1, 1)
MODELS = {
    "logistic regression": LogisticRegression(C=10, max_iter=1000),
    "linear discriminant": LinearDiscriminantAnalysis(),
    "naive Bayes": GaussianNB(var_smoothing=0.05),
    "5 nearest neighbours": KNeighborsClassifier(),
    "decision tree": DecisionTreeClassifier(random_state=0),
    "random forest": RandomForestClassifier(random_state=0),
}


def likelihood_tables():
    """Each model's probability of the true digit: out of fold, and on held-out images."""
    images, digits = load_digits(return_X_y=True)
    x, x_held, y, y_held = train_test_split(images / 16, digits, test_size=0.4, random_state=0)
    fitting, held = {}, {}
    for name, model in MODELS.items():
        fitting[name] = cross_val_predict(model, x, y, method="predict_proba")[range(len(y)), y]
        held[name] = model.fit(x, y).predict_proba(x_held)[range(len(y_held)), y_held]
    return pd.DataFrame(fitting), pd.DataFrame(held)


def loss_of(probabilities):
    with np.errstate(divide="ignore"):
        return -np.log(probabilities).mean(axis=0)


def count_evaluations(table, adam_rate=None):
    """For EM or, given a rate, for Adam on softmax logits. Neither has a gap, so we compute it."""
    logits = torch.zeros(table.shape[1], dtype=table.dtype)
    adam = torch.optim.Adam([logits], adam_rate or 0)
    for evaluations in range(1, BUDGET + 1):
        weights = logits.softmax(0)
        gradient = -(table / (table @ weights)[:, None]).mean(0)
        if gradient @ weights - gradient.min() <= TOLERANCE:
            return evaluations
        if adam_rate:
            logits.grad = weights * (gradient - gradient @ weights)
            adam.step()
        else:
            logits += (-gradient).log()
    return torch.inf


def compare(table):
    """Evaluations of the loss and its gradient until the gap is within the tolerance."""
    matrix, start = torch.tensor(table.to_numpy()), [1] * table.shape[1]
    general = tm.minimize(
        lambda w: -(matrix @ w).log().mean(), start, constraint="simplex", tol=TOLERANCE
    )
    adam = min(count_evaluations(matrix, rate) for rate in ADAM_RATES)
    return {
        "tm.fit_mixture_weights": tm.fit_mixture_weights(table, tol=TOLERANCE).evaluations,
        "tm.minimize, which takes any loss": general.evaluations,
        "EM": count_evaluations(matrix),
        "Adam on logits, best of 3 rates": adam,
    }


def main():
    table, held = likelihood_tables()
    result = tm.fit_mixture_weights(table)
    weights, alone = result.to_pandas().sort_values(ascending=False), loss_of(held)

    print("The task: blend six classifiers of handwritten digits, with weights that sum to 1.")
    print("The loss is the mean of -log(probability of the true digit); lower is better.")
    print(f"We fit the weights on {len(table)} images, and judge them on {len(held)} others.\n")
    print("    result = tm.fit_mixture_weights(table)   # one column for each classifier\n")
    print(f"{'':24}{'weight':>8}{'held-out loss':>16}")
    for name, weight in weights.items():
        print(f"{name:24}{weight:8.3f}{alone[name]:16.4f}")
    print(f"\n{'equal weights':32}{loss_of(held.mean(axis=1)):16.4f}")
    print(f"{'fitted weights':32}{loss_of(held @ weights):16.4f}\n")

    top, best = weights.index[0], alone.idxmin()
    if top != best:
        sure, blind = (held[top] > 0.999).mean(), (held[top] < 1e-6).sum()
        print(f"Why does {top} get most weight, when {best} is best alone?")
        print(
            f"It is right and certain on {sure:.0%} of the images, but on {blind} it gives the true"
        )
        print("digit no chance, which ruins its loss. In the blend, the others cover those few.\n")

    print(f"The gap is {result.gap:.0e}. It is a proof: on the fitted images, no other weights")
    print("have a loss that is lower by more than that.\n")
    print(f"Evaluations of the loss until the gap is below {TOLERANCE}:")
    for name, count in compare(table).items():
        print(f"  {name:36}{count if count <= BUDGET else f'over {BUDGET}':>9}")


if __name__ == "__main__":
    main()
