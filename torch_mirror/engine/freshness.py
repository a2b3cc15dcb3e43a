"""Whether `.grad` is the gradient at a parameter's present values, as a certificate needs."""

from torch import Tensor

# A weak reference would block `swap_tensors`, and a strong one would hold the memory. So a gradient
# is known by its id, and by this attribute, which a later tensor with the same id lacks.
_NOTED = "_torch_mirror_noted"


class _Arrivals:
    """A hook that counts the gradients which `backward()` leaves in one parameter."""

    count = version = 0

    def __call__(self, param: Tensor) -> None:
        self.count, self.version = self.count + 1, _version(param.grad)

    @classmethod
    def of(cls, param: Tensor) -> "_Arrivals":
        """The parameter's counter, which all optimizers share."""
        for hook in (getattr(param, "_post_accumulate_grad_hooks", None) or {}).values():
            if isinstance(hook, cls):
                return hook
        arrivals = cls()
        if param.requires_grad and param.is_leaf and not param.is_inference():
            param.register_post_accumulate_grad_hook(arrivals)
        return arrivals


class Freshness:
    """What has become of one parameter's gradient since the optimizer last moved the parameter.

    A gradient from `backward()` is renewed by another `backward()` or by a new tensor, and never
    by an edit such as clipping. One that is set by hand may also be refilled in place.

    Attributes:
        spent: Whether the noted gradient was left behind by a move. After a search it is not.
    """

    def __init__(self, param: Tensor) -> None:
        self._param, self._arrivals = param, _Arrivals.of(param)
        self._count, self._id, self._version = self._arrivals.count, 0, 0
        self._by_backward = self.spent = False

    def note(self, grad: Tensor | None, spent: bool) -> None:
        """Note the present `.grad`."""
        count = self._arrivals.count
        if count != self._count:
            self._count, self._by_backward = count, True
        elif self._by_backward:
            self._by_backward = self._is_noted(grad)
        self._id, self._version, self.spent = id(grad), _version(grad), spent
        if grad is not None:
            setattr(grad, _NOTED, True)

    def is_untouched(self) -> bool:
        """Whether `.grad` is just as it was noted."""
        return self._is_kept() and _version(self._param.grad) == self._version

    def is_used(self) -> bool:
        """Whether `.grad` is a spent gradient, or an edit of one."""
        return self.spent if self.is_untouched() else self._is_kept() and self._by_backward

    def is_piled_up(self) -> bool:
        """Whether `backward()` seems to have added to the noted gradient."""
        added_once = self._arrivals.count == self._count + 1 and self._is_noted(self._param.grad)
        return added_once and _version(self._param.grad) == self._version + 1

    def may_be_wiped(self) -> bool:
        """Whether zeros in `.grad` may have been put there in place of a gradient."""
        grad = self._param.grad
        if self._arrivals.count != self._count:
            return _version(grad) != self._arrivals.version
        return not self.is_untouched() and (self._by_backward or self._is_noted(grad))

    def _is_kept(self) -> bool:
        return self._arrivals.count == self._count and self._is_noted(self._param.grad)

    def _is_noted(self, grad: Tensor | None) -> bool:
        return id(grad) == self._id and hasattr(grad, _NOTED)


def _version(tensor: Tensor | None) -> int:
    return 0 if tensor is None or tensor.is_inference() else tensor._version
