"""Seven small models whose parameters are probabilities, on real text and images.

The text is Python's own manual, and the images are scikit-learn's handwritten digits.
"""

import functools
import re
from collections import Counter
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torch.nn.functional import cross_entropy


class Task(NamedTuple):
    """`loss(tables, others, data)` is a mean over data, whose first dim counts the examples."""

    tables: list[Tensor]  # each row sums to 1
    loss: Callable[[list[Tensor], list[Tensor], Tensor], Tensor]
    train: Tensor
    held_out: Tensor
    batch: int
    others: tuple[Tensor, ...] = ()  # ordinary parameters


def split(data):
    data = data[torch.randperm(len(data), generator=torch.Generator().manual_seed(0))]
    return data[: len(data) * 4 // 5], data[len(data) * 4 // 5 :]


def near_uniform(*shape):
    return (0.3 * torch.randn(shape)).softmax(-1)


@functools.cache
def pages():
    return [text.lower() for text in dict.fromkeys(topics.values())]


@functools.cache
def words(vocabulary):
    """A row for each use of a common word: its page, and its rank."""
    found = [re.findall("[a-z]+", page) for page in pages()]
    common = Counter(word for page in found for word in page).most_common(vocabulary)
    rank = {word: at for at, (word, _) in enumerate(common)}
    return torch.tensor([(at, rank[w]) for at, page in enumerate(found) for w in page if w in rank])


@functools.cache
def characters(alphabet=56):
    text = re.sub(r"\s+", " ", " ".join(pages()))[:150_000]
    rank = {letter: at for at, (letter, _) in enumerate(Counter(text).most_common(alphabet))}
    return torch.tensor([rank[letter] for letter in text if letter in rank])


@functools.cache
def digits():
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    return images.float() / 16, labels


def unigram_mixture():
    """Weights for the word counts of 128 passages, to explain the last tenth of the text."""
    text = words(1000)[:, 1]
    sources, target = text.tensor_split([len(text) * 9 // 10])
    counts = torch.stack([own.bincount(minlength=1000) for own in sources.tensor_split(128)]) + 0.01
    models = (counts / counts.sum(1, True)).T
    return Task(
        [torch.ones(128) / 128],
        lambda t, _, w: -(models[w] @ t[0]).log().mean(),
        *split(target),
        64,
    )


def topic_model():
    """pLSA with 8 topics and 300 words."""

    def loss(tables, _, pairs):
        return -(tables[0] @ tables[1])[pairs[:, 0], pairs[:, 1]].log().mean()

    return Task(
        [near_uniform(len(pages()), 8), near_uniform(8, 300)], loss, *split(words(300)), 256
    )


def archetypes():
    """Each of 200 digits as a blend of 8 archetypes, which are blends of the digits."""
    images = digits()[0][:200]
    seen = torch.rand(200, 64, generator=torch.Generator().manual_seed(0)) < 0.8
    known = images.where(seen, (images * seen).sum(0) / seen.sum(0))

    def loss(tables, _, rows):
        at, counted = rows % 200, seen[rows % 200] == (rows < 200)[:, None]  # 200 up are held out
        misfit = tables[0][at] @ (tables[1] @ known) - images[at]
        return misfit[counted].square().mean()

    return Task([near_uniform(200, 8), near_uniform(8, 200)], loss, *torch.arange(400).chunk(2), 32)


def transitions():
    """Which character follows which. Most pairs are rare."""

    def loss(tables, _, pairs):
        return -tables[0][pairs[:, 0], pairs[:, 1]].log().mean()

    return Task([torch.ones(56, 56) / 56], loss, *split(characters().unfold(0, 2, 1)), 64)


def branches():
    """Eight linear classifiers, each on one row of pixels, trained with their weights."""
    images, labels = digits()

    def loss(tables, others, rows):
        scores = torch.einsum("nbp,bpc->ncb", images[rows].view(-1, 8, 8), others[0]) + others[1]
        return cross_entropy(scores @ tables[0], labels[rows])

    others = 0.3 * torch.randn(8, 8, 10), torch.zeros(10, 8)
    return Task([torch.ones(8) / 8], loss, *split(torch.arange(len(labels))), 64, others)


def hidden_markov():
    """Six hidden states behind strings of eight characters."""

    def loss(tables, _, strings):
        belief, total = tables[0], 0
        for chances in tables[2].T[strings].unbind(1):
            joint = belief * chances
            evidence = joint.sum(1, True)
            belief, total = (joint / evidence) @ tables[1], total - evidence.log().mean()
        return total / 8

    tables = [near_uniform(6), near_uniform(6, 6), near_uniform(6, 56)]
    return Task(tables, loss, *split(characters().unfold(0, 8, 8)), 32)


def latent_classes():
    """Twelve kinds of digit, each with a table of three grey levels for every pixel."""
    levels = torch.nn.functional.one_hot((digits()[0] * 2).round().long()).flatten(1).float()

    def loss(tables, _, images):
        return -(images @ tables[1].flatten(1).log().T + tables[0].log()).logsumexp(1).mean()

    return Task([torch.ones(12) / 12, near_uniform(12, 64, 3)], loss, *split(levels), 32)


TASKS = [
    unigram_mixture,
    topic_model,
    archetypes,
    transitions,
    branches,
    hidden_markov,
    latent_classes,
]
