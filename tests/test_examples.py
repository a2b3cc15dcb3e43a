"""Each example runs, and its numbers make its point."""

import importlib

import torch


def example(name):
    return importlib.import_module(name)


def test_ensemble():
    demo = example("ensemble")
    table, held = demo.likelihood_tables()
    fits = [demo.fit(table, make) for make in demo.OPTIMIZERS.values()]
    for found in fits:
        assert found.gap <= 1e-6
        torch.testing.assert_close(found.weights, fits[0].weights, atol=1e-3, rtol=0)
        assert demo.loss_of(found.weights, held) < -held.mean(1).log().mean()


def test_doremi():
    found = example("doremi").main(seeds=1)
    assert found["DoReMi"][3] < found["proportional"][3]  # the weight of random labels
    assert found["DoReMi"][4:].min() > 0.85


def test_group_dro():
    demo = example("group_dro")
    assert (
        demo.accuracies("group DRO", 0.02, 0).min() > demo.accuracies("average loss", 1e-4, 0).min()
    )


def test_branches():
    accuracy, open_gates, *weights = example("branches").train(logits=False, seed=0)
    assert accuracy > 0.95 and open_gates < 56 and abs(sum(weights) - 1) < 1e-6


def test_unmixing():
    *baselines, through_the_solve = example("unmixing").main(steps=200).values()
    assert through_the_solve < min(baselines)
