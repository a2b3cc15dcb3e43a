"""Random polytopes that are known to have a point, with redundant limits and equations."""

import numpy as np

import torch_mirror as tm


def random_polytope(seed):
    random = np.random.default_rng(seed)
    n, m = int(random.integers(3, 40)), int(random.integers(1, 12))
    matrix = (random.random((m, n)) < random.uniform(0.1, 0.6)).astype(float)
    if seed % 3 == 0:
        matrix = random.normal(size=(m, n)) * 10 ** random.uniform(-2, 2, (m, 1))
    if seed % 2:  # a copy, a sum of two, and a complement
        matrix = np.r_[matrix, matrix[:1], matrix[:1] + matrix[-1:], 1 - matrix[:1]]
    point = random.dirichlet([2] * n)
    if seed % 7 == 0:  # no point is strictly positive
        point = np.where(matrix[0] == 1, 0, point) + (matrix[0] == 1).all()
        point /= point.sum()
    values, size = matrix @ point, np.abs(matrix).max(1)
    size[size == 0] = 1
    below, above = (size * random.choice([0, 0, 0.01, 0.1, np.inf], len(size)) for _ in range(2))
    within = [
        tm.Simplex(),
        tm.Simplex(upper=point.max() * 1.2),
        tm.Simplex(at_most=True),
        tm.Box(0, point.max() * 1.5),
        tm.Simplex(lower=point / 2),
    ][seed % 5]
    lower, upper = (
        values - np.nan_to_num(below, posinf=np.inf),
        values + np.nan_to_num(above, posinf=np.inf),
    )
    return tm.Polytope(matrix, lower, upper, within=within)
