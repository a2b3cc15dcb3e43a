"""Settings for the tests and for the examples in docstrings."""

import matplotlib.pyplot as plt
import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

import torch_mirror as tm

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=6,
    phases=[Phase.generate],  # the only input is a seed, which has nothing to shrink
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
torch.set_num_threads(1)
plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _seed_and_names(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, tm=tm)
    yield
    plt.close("all")
