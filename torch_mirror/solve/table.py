"""A likelihood table in any common form, checked and ready for products in float64."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_SAFE_RANGE = 1e100  # rows whose largest entry is within this factor of 1 need no rescaling


class Table(NamedTuple):
    """The likelihood is `matrix` with each row multiplied by exp(`log_scale`).

    A dense `matrix` may be the caller's own memory, so nothing may write to it.
    """

    matrix: Tensor
    transpose: Tensor
    log_scale: Tensor
    weights: Tensor


def read_table(likelihood: Any, log: bool, sample_weight: Any) -> Table:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .*(beta state|invariant checks)")
        if (
            hasattr(likelihood, "tocsr")
            or getattr(likelihood, "layout", torch.strided) != torch.strided
        ):
            if log:
                raise ValueError(
                    "A sparse table cannot hold logarithms: its missing entries mean 0. "
                    "Exponentiate its values, and leave log=False."
                )
            return _read_sparse(likelihood, sample_weight)
    return _read_dense(likelihood, log, sample_weight)


def as_float64(data: Any, name: str) -> tuple[Tensor, bool]:
    """The data as a tensor, and whether that is a private copy."""
    if isinstance(data, Tensor) and not data.is_complex():
        return data.detach().double(), data.dtype != torch.float64
    try:
        if hasattr(data, "to_numpy") and hasattr(data, "isna"):  # pandas, whose NA is no float
            data = (
                data.to_numpy()
                if not data.isna().to_numpy().any()
                else data.astype(float).to_numpy()
            )
        array = (
            np.ma.filled(data.astype(float), np.nan) if np.ma.is_masked(data) else np.asarray(data)
        )
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {array.dtype}")
        private = array.dtype != np.float64 or any(s < 0 or s % 8 for s in array.strides)
        array = array.astype(np.float64) if private else array
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must hold only real numbers, in rows of equal length: {error}"
        ) from error
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array), private


def _read_dense(likelihood: Any, log: bool, sample_weight: Any) -> Table:
    matrix, private = as_float64(likelihood, "The likelihood")
    _require_shape(matrix.shape)
    weights = _weights(sample_weight, len(matrix), matrix.device)
    largest = matrix.amax(1)
    lowest, highest = matrix.min().item(), largest.max().item()
    if not (lowest >= (-math.inf if log else 0) and highest < math.inf):
        row = int(
            (~(largest < math.inf) | (matrix.amin(1) < (-math.inf if log else 0))).nonzero()[0]
        )
        column = int(_invalid(matrix[row], log).nonzero()[0])
        raise _bad_entry(row, column, matrix[row, column].item())
    empty = largest == (-math.inf if log else 0)
    _require_support(empty, weights, log)
    log_scale = torch.zeros_like(largest)
    if log:
        log_scale = largest.masked_fill(empty, 0)
        matrix = torch.sub(matrix, log_scale[:, None], out=matrix if private else None).exp_()
    elif _needs_rescaling(largest := largest.masked_fill(empty, 1)):
        log_scale = largest.log()
        matrix = torch.div(matrix, largest[:, None], out=matrix if private else None)
    if not (matrix.is_contiguous() or matrix.T.is_contiguous()):
        matrix = matrix.contiguous()
    return Table(matrix, matrix.T, log_scale, weights)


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
            torch.tensor(table.indptr),
            torch.from_numpy(table.indices),
            table.data,
        )
    values, _ = as_float64(values, "The likelihood")
    index = torch.int32 if max(height, width, len(values)) < 2**31 else torch.int64
    starts, columns = starts.to(index), columns.to(index)
    rows = torch.repeat_interleave(starts.diff())
    weights = _weights(sample_weight, height, values.device)
    if (invalid := _invalid(values, False)).any():
        first = int(invalid.nonzero()[0])
        raise _bad_entry(int(rows[first]), int(columns[first]), values[first].item())
    largest = values.new_zeros(height).scatter_reduce_(0, rows.long(), values, "amax")
    _require_support(largest == 0, weights, log=False)
    log_scale = torch.zeros_like(largest)
    if _needs_rescaling(largest := largest.masked_fill(largest == 0, 1)):
        values, log_scale = values / largest[rows], largest.log()
    # Products with the transpose are much faster from a row-major copy of their own.
    order = columns.argsort(stable=True)
    column_starts = torch.nn.functional.pad(columns.bincount(minlength=width).cumsum(0), (1, 0))
    matrix = torch.sparse_csr_tensor(starts, columns, values, (height, width))
    transpose = torch.sparse_csr_tensor(
        column_starts.to(index), rows[order], values[order], (width, height)
    )
    return Table(matrix, transpose, log_scale, weights)


def _needs_rescaling(largest: Tensor) -> bool:
    return bool(largest.min() < 1 / _SAFE_RANGE or largest.max() > _SAFE_RANGE)


def _invalid(entries: Tensor, log: bool) -> Tensor:
    return ~((entries >= (-math.inf if log else 0)) & (entries < math.inf))


def _bad_entry(row: int, column: int, value: float) -> ValueError:
    if -math.inf <= value < 0:
        problem = f"is negative ({value:g}). If the table holds log-likelihoods, pass log=True"
    else:
        problem = f"is {'NaN' if math.isnan(value) else 'infinite'}. Fill it in, or drop the row"
    return ValueError(f"The likelihood in row {row}, column {column} {problem}.")


def _require_shape(shape: Any) -> None:
    if len(shape) != 2 or 0 in shape:
        problem = "is empty" if 0 in shape else "must be two-dimensional"
        raise ValueError(
            f"The likelihood {problem}: its shape is {tuple(shape)}. Give one row for each "
            "observation and one column for each component."
        )


def _require_support(empty: Tensor, weights: Tensor, log: bool) -> None:
    if (impossible := empty & (weights > 0)).any():
        remedy = "compute its logarithms directly" if log else "pass log-likelihoods with log=True"
        raise ValueError(
            f"The likelihood in row {int(impossible.nonzero()[0])} is zero under every component, "
            f"so no mixture can explain it. Drop the row or, if it underflowed, {remedy}."
        )


def _weights(sample_weight: Any, count: int, device: torch.device) -> Tensor:
    if sample_weight is None:
        return torch.full((count,), 1 / count, dtype=torch.float64, device=device)
    weights = as_float64(sample_weight, "sample_weight")[0].to(device)
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}, but the likelihood has {count} rows. "
            "Give one weight for each row."
        )
    if (invalid := _invalid(weights, False)).any():
        row = int(invalid.nonzero()[0])
        raise ValueError(
            f"sample_weight is {weights[row].item():g} in row {row}; it must be in [0, inf)."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero in every row; at least one must be positive.")
    weights = weights / weights.max()
    return weights / weights.sum()
