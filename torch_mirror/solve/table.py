"""A likelihood table in any common form, checked and ready for products in float64."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arrays import cast, column_kinds, read
from ..cells import is_unnamed
from ..labels import Axes, Labels, label_at, names_in, place
from ..numerics import has_float64
from .suspicions import Inspection

_NAME = "The likelihood"
_SAFE_RANGE = 1e100  # rows whose largest entry is within this factor of 1 need no rescaling


class Table(NamedTuple):
    """The likelihood is `matrix` with each row multiplied by exp(`log_scale`).

    A dense `matrix` may be the caller's own memory, so nothing may write to it.
    """

    matrix: Tensor
    transpose: Tensor
    log_scale: Tensor
    weights: Tensor
    columns: Labels = None


def read_table(likelihood: Any, log: bool, sample_weight: Any) -> Table:
    if isinstance(likelihood, Tensor):
        sparse = likelihood.layout != torch.strided
        likelihood = likelihood if has_float64(likelihood.device) else likelihood.cpu()
    else:  # asking the object itself might find a frame's column of that name
        sparse = hasattr(type(likelihood), "tocsr")
    if not sparse:
        return _read_dense(likelihood, log, sample_weight)
    if log:
        raise ValueError(
            "A sparse table cannot hold logarithms: its missing entries mean 0. "
            "Exponentiate its values, and leave log=False."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .*(beta state|invariant checks)")
        return _read_sparse(likelihood, sample_weight)


def _read_dense(likelihood: Any, log: bool, sample_weight: Any) -> Table:
    _, given, axes, private = read(likelihood, _NAME)
    _require_shape(given.shape)
    matrix, private = given.double(), private or given.dtype != torch.float64
    weights = _weights(sample_weight, len(matrix), axes[0], matrix.device)
    counted, nothing = weights > 0, -math.inf if log else 0
    largest = matrix.amax(1)
    if not (matrix.min().item() >= nothing and largest.max().item() < math.inf):
        faulty = ~(largest < math.inf) | (matrix.amin(1) < nothing)
        if (faulty & counted).any():
            raise _bad_row(matrix, int((faulty & counted).nonzero()[0]), axes, counted, log)
        matrix = (matrix if private else matrix.clone()).masked_fill_(faulty[:, None], 0)
        largest, private = largest.masked_fill(faulty, 0), True
    empty = largest == nothing
    _require_support(empty, weights, axes[0], log)
    eps = torch.finfo(given.dtype if given.is_floating_point() else matrix.dtype).eps
    Inspection(matrix, axes, column_kinds(likelihood), eps, counted, log).report()
    log_scale = torch.zeros_like(largest)
    if log:
        log_scale = largest.masked_fill(empty, 0)
        matrix = torch.sub(matrix, log_scale[:, None], out=matrix if private else None).exp_()
    elif _needs_rescaling(largest := largest.masked_fill(empty, 1)):
        log_scale = largest.log()
        matrix = torch.div(matrix, largest[:, None], out=matrix if private else None)
    if not (matrix.is_contiguous() or matrix.T.is_contiguous()):
        matrix = matrix.contiguous()
    return Table(matrix, matrix.T, log_scale, weights, axes[1])


def _read_sparse(likelihood: Any, sample_weight: Any) -> Table:
    _require_shape(likelihood.shape)
    height, width = likelihood.shape
    if isinstance(likelihood, Tensor):
        table = likelihood.detach()
        if table.layout != torch.sparse_csr:
            table = table.to_sparse_coo().coalesce().to_sparse_csr()
        starts, columns, values = table.crow_indices(), table.col_indices(), table.values()
    else:
        table = likelihood.tocsr(copy=True)
        table.sum_duplicates()
        starts, columns, values = (
            torch.from_numpy(table.indptr),
            torch.from_numpy(table.indices),
            table.data,
        )
    values = read(values, _NAME).values.double()
    index = torch.int32 if max(height, width, len(values)) < 2**31 else torch.int64
    starts, columns = starts.to(index), columns.to(index)
    rows = torch.repeat_interleave(starts.diff())
    weights = _weights(sample_weight, height, None, values.device)
    if (invalid := _invalid(values, False)).any():
        if (faulty := invalid & (weights[rows] > 0)).any():
            first = int(faulty.nonzero()[0])
            where = place((None, None), (int(rows[first]), int(columns[first])))
            raise _bad_entry(where, values[first].item())
        values = values.masked_fill(invalid, 0)
    largest = values.new_zeros(height).scatter_reduce_(0, rows.long(), values, "amax")
    _require_support(largest == 0, weights, None, log=False)
    log_scale = torch.zeros_like(largest)
    if _needs_rescaling(largest := largest.masked_fill(largest == 0, 1)):
        values, log_scale = values / largest[rows], largest.log()
    # Products with the transpose are much faster from a row-major copy of their own.
    order = columns.argsort(stable=True)
    column_starts = torch.nn.functional.pad(columns.bincount(minlength=width).cumsum(0), (1, 0))
    matrix = torch.sparse_csr_tensor(starts, columns, values, (height, width), device=values.device)
    transpose = torch.sparse_csr_tensor(
        column_starts.to(index), rows[order], values[order], (width, height), device=values.device
    )
    return Table(matrix, transpose, log_scale, weights)


def _needs_rescaling(largest: Tensor) -> bool:
    return bool(largest.min() < 1 / _SAFE_RANGE or largest.max() > _SAFE_RANGE)


def _invalid(entries: Tensor, log: bool) -> Tensor:
    return ~((entries >= (-math.inf if log else 0)) & (entries < math.inf))


def _bad_row(matrix: Tensor, row: int, axes: Axes, counted: Tensor, log: bool) -> ValueError:
    column = int(_invalid(matrix[row], log).nonzero()[0])
    where = place(axes, (row, column))
    if matrix[row].isnan().all():
        remedy = "So is the whole row: drop such rows with .dropna(how='all')"
    elif len(matrix) > 1 and (matrix[:, column].isnan() | ~counted).all():
        remedy = "So is the whole column: drop it with .dropna(axis=1, how='all')"
        if column == matrix.shape[1] - 1 and not (axes[1] is None or is_unnamed(axes[1][column])):
            remedy += " or, if the file's rows end in a comma, pass index_col=False to read_csv"
    else:
        return _bad_entry(where, matrix[row, column].item())
    return ValueError(f"{_NAME} in {where} is NaN. {remedy}.")


def _bad_entry(where: str, value: float) -> ValueError:
    if -math.inf <= value < 0:
        problem = f"is negative ({value:g}). If the table holds log-likelihoods, pass log=True"
    else:
        problem = f"is {'NaN' if math.isnan(value) else 'infinite'}. Fill it in, or drop the row"
    return ValueError(f"{_NAME} in {where} {problem}.")


def _require_shape(shape: Any) -> None:
    if len(shape) != 2 or 0 in shape:
        problem = "is empty" if 0 in shape else "must be two-dimensional"
        raise ValueError(
            f"The likelihood {problem}: its shape is {tuple(shape)}. Give one row for each "
            "observation and one column for each component."
        )


def _require_support(empty: Tensor, weights: Tensor, rows: Labels, log: bool) -> None:
    if (impossible := empty & (weights > 0)).any():
        remedy = "compute its logarithms directly" if log else "pass log-likelihoods with log=True"
        raise ValueError(
            f"{_NAME} in row {label_at(rows, int(impossible.nonzero()[0]))} is zero under every "
            "component, so no mixture can explain it. Drop the row or, if it underflowed, "
            f"{remedy}."
        )


def _weights(sample_weight: Any, count: int, rows: Labels, device: torch.device) -> Tensor:
    if sample_weight is None:
        return torch.full((count,), 1 / count, dtype=torch.float64, device=device)
    given = read(sample_weight, "sample_weight").matched((rows,), "the likelihood's rows")
    weights = cast(given.values, torch.float64, device)
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}, but the likelihood has {count} rows. "
            "Give one weight for each row."
        )
    if (invalid := _invalid(weights, False)).any():
        row = int(invalid.nonzero()[0])
        label = label_at(rows if names_in(given.axes[0]) is None else given.axes[0], row)
        raise ValueError(
            f"sample_weight is {weights[row].item():g} in row {label}; it must be in [0, inf)."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero in every row; at least one must be positive.")
    weights = weights / weights.max()
    return weights / weights.sum()
