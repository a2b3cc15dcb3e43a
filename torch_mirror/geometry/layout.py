"""Where a parameter's entries live, so that all other code can work on plain tensors."""

import math
from typing import Any

import torch
from torch import Tensor

from ..arrays import cast
from ..numerics import everywhere, is_transformed, working_dtype
from ..values import Bound


class Layout:
    """A tensor that this process holds whole."""

    sharded = False

    def __init__(self, shape: torch.Size, dtype: torch.dtype, device: torch.device) -> None:
        self.shape, self.dtype, self.device = shape, dtype, device
        self.work = working_dtype(dtype)
        self.everything = Slices(self, tuple(range(len(shape))))

    def read(self, stored: Tensor) -> Tensor:
        """The entries of a parameter, gradient or state tensor that this process works on."""
        return stored

    def write(self, stored: Tensor, value: Tensor) -> None:
        """The reverse of `read`, in place."""
        stored.copy_(value)

    def storable(self, value: Tensor) -> Tensor:
        """A new tensor, laid out as the parameter is, from which `read` gives `value`."""
        return value.clone()

    def gather(self, part: Tensor) -> Tensor:
        """The whole tensor of which this process works on `part`."""
        return part

    def part_of(self, whole: Tensor) -> Tensor:
        """The reverse of `gather`, which needs no communication."""
        return whole

    def combine(self, partial: Tensor, dims: tuple[int, ...], op: str) -> Tensor:
        """Finish a "sum", "max" or "min" over `dims` with the other processes."""
        return partial

    def constant(self, value: Bound) -> Tensor:
        """A bound or the like, in working precision beside the entries it belongs to."""
        if not isinstance(value, Tensor):
            overflows = abs(value) > torch.finfo(self.work).max
            value = math.copysign(math.inf, value) if overflows else value
            return torch.full((), value, dtype=self.work, device=self.device)
        value = cast(value, self.work, self.device)
        return self.part_of(value.expand(self.shape)) if self.sharded else value

    def total(self, x: Tensor) -> Tensor:
        """The sum of all entries, as a scalar."""
        return self.combine(x.sum(), self.everything.dims, "sum")

    def all_finite(self, x: Tensor) -> bool:
        """Whether no entry is NaN or infinite. A finite sum shows that in one pass."""
        quick = not is_transformed(x) and math.isfinite(self.total(x.detach()).item())
        return quick or everywhere(~self.any(~x.isfinite()))

    def any(self, flags: Tensor) -> Tensor:
        """Whether any entry is true, as a scalar."""
        return self.total(flags.to(self.work)) > 0 if self.sharded else flags.any()


class Slices:
    """Reductions over some dims, with results that broadcast against the input."""

    def __init__(self, layout: Layout, dims: tuple[int, ...]) -> None:
        self.layout, self.dims = layout, dims
        self.length = math.prod([layout.shape[dim] for dim in dims])

    def sum(self, x: Tensor) -> Tensor:
        return self.layout.combine(x.sum(self.dims, keepdim=True), self.dims, "sum")

    def mean(self, x: Tensor) -> Tensor:
        return self.sum(x) / self.length

    def max(self, x: Tensor) -> Tensor:
        return self._extreme(x, torch.amax, "max", -math.inf)

    def min(self, x: Tensor) -> Tensor:
        return self._extreme(x, torch.amin, "min", math.inf)

    def norm(self, x: Tensor) -> Tensor:
        """The 2-norm, which neither overflows nor underflows."""
        largest = self.max(x.abs()).clamp(min=torch.finfo(x.dtype).tiny)
        return largest * self.sum((x / largest) ** 2).sqrt()

    def _extreme(self, x: Tensor, reduce: Any, op: str, neutral: float) -> Tensor:
        if x.numel() == 0:  # an uneven split can leave a process with nothing
            partial = x.sum(self.dims, keepdim=True) + neutral
        else:
            partial = reduce(x, self.dims, keepdim=True)
        return self.layout.combine(partial, self.dims, op)


class ComplexLayout(Layout):
    """A complex tensor, as pairs of real numbers in one more dim."""

    def __init__(self, param: Tensor) -> None:
        super().__init__(torch.Size([*param.shape, 2]), param.dtype.to_real(), param.device)

    def read(self, stored: Tensor) -> Tensor:
        return torch.view_as_real(stored.resolve_conj())

    def write(self, stored: Tensor, value: Tensor) -> None:
        torch.view_as_real(stored).copy_(value)

    def storable(self, value: Tensor) -> Tensor:
        return torch.view_as_complex(value.clone(memory_format=torch.contiguous_format))


class ShardedLayout(Layout):
    """A DTensor, of which this process works on its own shard and exchanges only reductions."""

    sharded = True

    def __init__(self, param: Any) -> None:
        super().__init__(param.shape, param.dtype, param.device)
        self.mesh, self.placements = param.device_mesh, param.placements
        self._dtensor, self._strides = torch.distributed.tensor.DTensor, param.stride()

    def read(self, stored: Any) -> Tensor:
        if stored.placements != self.placements:  # a gradient may still be a partial sum
            stored = stored.redistribute(self.mesh, self.placements)
        local: Tensor = stored.to_local()
        return local

    def write(self, stored: Any, value: Tensor) -> None:
        stored.copy_(self._wrap(value))

    def storable(self, value: Tensor) -> Tensor:
        return self._wrap(value.clone())

    def gather(self, part: Tensor) -> Tensor:
        return _whole(self._wrap(part.contiguous()))

    def part_of(self, whole: Tensor) -> Tensor:
        replicated = self._dtensor.from_local(whole, self.mesh, run_check=False)
        return ShardedLayout.read(self, replicated)

    def combine(self, partial: Tensor, dims: tuple[int, ...], op: str) -> Tensor:
        for axis, placement in enumerate(self.placements):
            if getattr(placement, "dim", None) in dims:
                reduce_op = getattr(torch.distributed.ReduceOp, op.upper())
                partial = partial.contiguous()
                torch.distributed.all_reduce(partial, reduce_op, self.mesh.get_group(axis))
        return partial

    def _wrap(self, local: Tensor) -> Tensor:
        return self._dtensor.from_local(
            local, self.mesh, self.placements, shape=self.shape, stride=self._strides
        )


class GatheredLayout(Layout):
    """A DTensor whose entries are coupled, so that every process works on all of them."""

    def __init__(self, param: Any) -> None:
        super().__init__(param.shape, param.dtype, param.device)
        self._shards = ShardedLayout(param)

    def read(self, stored: Tensor) -> Tensor:
        return _whole(stored)

    def write(self, stored: Tensor, value: Tensor) -> None:
        self._shards.write(stored, self._shards.part_of(value))

    def storable(self, value: Tensor) -> Tensor:
        return self._shards.storable(self._shards.part_of(value))


def is_distributed(tensor: object) -> bool:
    """Whether this is a DTensor, without the slow import of its module."""
    return isinstance(tensor, Tensor) and hasattr(tensor, "device_mesh")


def layout_of(param: Tensor, *, whole: bool) -> Layout:
    """The layout of `param`. With `whole`, a sharded parameter is gathered for each step."""
    if param.is_complex():
        return ComplexLayout(param)
    if not is_distributed(param):
        return Layout(param.shape, param.dtype, param.device)
    return GatheredLayout(param) if whole else ShardedLayout(param)


def _whole(stored: Any) -> Tensor:
    whole: Tensor = stored.full_tensor()
    return whole
