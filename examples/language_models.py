"""Interpolate language models on Python's manual: distilgpt2, n-grams and caches.

Each model gives a probability to each token. `fit_mixture_weights` finds the blend that explains
some text best, and other text judges it. The first run downloads distilgpt2, which is 350 MB.
"""

from collections import Counter, defaultdict

import pandas as pd
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import manual
import torch_mirror as tm

NAME, PASSAGE = "distilbert/distilgpt2", 256


class NGram:
    """Counts of what follows the last n - 1 tokens, with Witten and Bell's smoothing."""

    def __init__(self, n, passages, vocabulary):
        self.n, self.vocabulary, self.followers = n, vocabulary, defaultdict(Counter)
        for passage in passages:
            for at, token in enumerate(passage):
                for length in range(min(n, at + 1)):
                    self.followers[tuple(passage[at - length : at])][token] += 1

    def __call__(self, before, token):
        chance = 1 / self.vocabulary
        for length in range(min(self.n, len(before) + 1)):
            if seen := self.followers.get(tuple(before[len(before) - length :])):
                chance = (seen[token] + len(seen) * chance) / (seen.total() + len(seen))
        return chance


def word_cache(before, token):
    """How often this passage has used the token so far."""
    return before.count(token) / len(before)


def pair_cache(before, token):
    """How often it has followed the last token in this passage."""
    followers = [new for old, new in zip(before, before[1:], strict=False) if old == before[-1]]
    return word_cache(followers or before, token)


@torch.no_grad()
def probabilities(passages, network, others):
    """A row for each token but a passage's first, and a column for each model."""
    rows = []
    for passage in passages:
        chances = network(torch.tensor([passage])).logits[0].softmax(1)
        for at, token in enumerate(passage[1:], 1):
            own = {name: model(passage[:at], token) for name, model in others.items()}
            rows.append({"distilgpt2": chances[at - 1, token].item(), **own})
    return pd.DataFrame(rows)


def load():
    return AutoTokenizer.from_pretrained(NAME), AutoModelForCausalLM.from_pretrained(NAME)


def perplexity(chances):
    return torch.tensor(chances.to_numpy()).log().mean().neg().exp().item()


def main(tokenizer, network, count=16):
    tokens = tokenizer(" ".join(manual.pages()), verbose=False)["input_ids"]
    passages = torch.tensor(tokens).unfold(0, PASSAGE, PASSAGE)
    order = torch.randperm(len(passages), generator=torch.Generator().manual_seed(0))
    fitting, held_out, counted = (
        p.tolist() for p in passages[order].tensor_split([count, 2 * count])
    )
    others = {f"{n}-gram": NGram(n, counted, len(tokenizer)) for n in (1, 2, 4)}
    others |= {"word cache": word_cache, "pair cache": pair_cache}
    table, held = (probabilities(own, network, others) for own in (fitting, held_out))

    result = tm.fit_mixture_weights(table, bootstrap=1000)

    print(f"Weights fitted on {len(table)} tokens. The intervals take tokens to be independent.")
    print(result)
    best = held.apply(perplexity).idxmin()
    scores = {
        f"best single model, {best}": perplexity(held[best]),
        "equal weights": perplexity(held.mean(axis=1)),
        "fitted weights": perplexity(held @ result.to_pandas()),
    }
    print(f"\nPerplexity of {len(held)} held-out tokens; lower is better")
    for name, score in scores.items():
        print(f"  {name:32}{score:6.1f}")
    return result, scores


if __name__ == "__main__":
    main(*load())
