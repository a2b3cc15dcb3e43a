"""Settings for the tests and for the examples in docstrings."""

import matplotlib.pyplot as plt
import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

import torch_mirror as tm
from tests import sampling, stand_in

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


def pytest_addoption(parser):
    parser.addoption("--stand-in", action="store_true", help="test on the stand-in device alone")
    parser.addoption("--quick", action="store_true", help="run a sample of every test")
    parser.addoption("--every-case", action="store_true", help="sample no test, however large")
    parser.addoption("--at-most", type=int, help="with --quick, the most cases of any one test")


def pytest_configure(config):
    if config.getoption("--stand-in"):
        stand_in.install()


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        kinds = ["cpu"] + ["cuda"] * torch.cuda.is_available()
        if metafunc.config.getoption("--stand-in"):
            kinds = ["as-cuda", "as-mps"]
        metafunc.parametrize("device", kinds, indirect=True)


@pytest.fixture
def device(request):
    """Each device's name. Under MPS's rules the stand-in refuses float64 and `eigh`."""
    with stand_in.rules(float64=request.param != "as-mps"):
        yield stand_in.DEVICE if request.param.startswith("as-") else request.param


def pytest_collection_modifyitems(config, items):
    """The stand-in's process runs all that takes a `device`, and all that is marked for it."""
    if config.getoption("--stand-in"):
        items[:] = [
            item
            for item in items
            if item.get_closest_marker("stand_in") or "device" in getattr(item, "fixturenames", ())
        ]
    else:
        items[:] = [item for item in items if not item.get_closest_marker("stand_in")]
    if not config.getoption("--every-case"):
        items[:] = sampling.sample(items, *map(config.getoption, ("--quick", "--at-most")))
