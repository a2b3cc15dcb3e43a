"""Each example runs, and its numbers make its point."""

import importlib

import torch


def example(name):
    return importlib.import_module(f"examples.{name}")


def test_ensemble():
    demo = example("ensemble")
    table, held = demo.likelihood_tables()
    fits = [demo.fit(table, make) for make in demo.OPTIMIZERS.values()]
    for found in fits:
        assert found.gap <= 1e-6
        torch.testing.assert_close(found.weights, fits[0].weights, atol=1e-3, rtol=0)
        assert demo.loss_of(found.weights, held) < -held.mean(1).log().mean()
