"""Which cases of each test run, where all of them would take too long."""

import itertools
import random
from collections import defaultdict


def sample(items, quick, most=None):
    """The cases of each `cross` in which most pairs of values meet; if `quick`, of every test."""
    tests = defaultdict(list)
    for item in items:
        tests[item.nodeid.partition("[")[0]].append(item)
    chosen = set()
    for name, cases in tests.items():
        random.Random(name).shuffle(cases)  # so that tests differ in what they leave out
        limits = [mark.args[0] for mark in cases[0].iter_markers("cross")]
        if quick:
            limits += [mark.args[0] for mark in cases[0].iter_markers("costly")]
            limits.append(most or len(cases))
        chosen.update(itertools.islice(covering(cases, _values), min(limits)) if limits else cases)
    return [item for item in items if item in chosen]


def covering(cases, values_of):
    """Cases until each value has met each value of every other argument, most novel first."""
    unmet = {}
    for case in cases:
        values = values_of(case)
        unmet[case] = {(), *values, *itertools.combinations(values, 2)}
    while any(unmet.values()):
        best = max(unmet, key=lambda case: len(unmet[case]))
        yield best
        met = unmet.pop(best)
        for pairs in unmet.values():
            pairs -= met


def _values(item):
    """A tuple of names, such as a kernel, a constraint and a regularizer, counts as several."""
    values = []
    for name, value in item.callspec.params.items() if hasattr(item, "callspec") else ():
        names = isinstance(value, tuple) and all(isinstance(part, str) for part in value)
        simple = isinstance(value, str | int | float)
        parts = value if names else [value if simple else id(value)]
        values += [(name, place, part) for place, part in enumerate(parts)]
    return values
