"""Modules that hold a user's tensor without copying it."""

import copy
import warnings
from typing import Any, Self

import torch
from torch import Tensor, nn


class ParameterView:
    """A view of a parameter, such as `decoder.T` or a slice, that can be taken again.

    Attributes:
        held: the buffer that stands for the view. A cast or a `deepcopy` makes it a copy.
    """

    def __init__(self, view: Tensor, base: Tensor) -> None:
        self.held, self.base, self.base_shape = view, base, base.shape
        self.axes = sorted(range(base.ndim), key=base.stride, reverse=True)
        self.offset = view.storage_offset() - base.storage_offset()
        self.geometry, self.conj = (view.shape, view.stride()), view.is_conj()

    @classmethod
    def of(cls, view: Tensor) -> Self | None:
        base = view._base
        if not isinstance(base, nn.Parameter) or base.layout != torch.strided:
            return None
        found = cls(view, base)
        plain = view.dtype == base.dtype and base.permute(found.axes).is_contiguous()
        # A view of the parameter's earlier data is just a tensor.
        return found if plain and not found.is_stale() else None

    def is_stale(self) -> bool:
        start = self.base.data_ptr() + self.offset * self.base.itemsize
        return self.held._base is not self.base or self.held.data_ptr() != start

    def take(self) -> Tensor:
        """The view of the parameter's present values, in the dtype and on the device of `held`."""
        if self.base.shape != self.base_shape:
            raise ValueError(
                f"this module was built on a view of a parameter of shape {tuple(self.base_shape)},"
                f" which now has shape {tuple(self.base.shape)}; build the module again"
            )
        view = self.base.permute(self.axes).flatten()[self.offset :].as_strided(*self.geometry)
        return (view.conj() if self.conj else view).to(self.held)


class Borrower(nn.Module):
    """Holds a user's tensors. Loading never overwrites an array, and views follow their parameter.

    Assigning another tensor to such a buffer ends the link to the parameter.
    """

    _borrowed: tuple[str, ...] = ()
    _views: tuple[tuple[str, ParameterView], ...] = ()

    def _borrow(self, name: str, tensor: Tensor) -> None:
        """Hold `tensor` as a parameter if it is one, and otherwise as a buffer."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
            return
        self.register_buffer(name, tensor)
        self._borrowed = tuple({*self._borrowed, name})
        if not torch.compiler.is_compiling() and (view := ParameterView.of(tensor)):
            self._views += ((name, view),)

    def _linked_views(self) -> dict[str, ParameterView]:
        return {name: view for name, view in self._views if self._buffers.get(name) is view.held}

    def _refresh_views(self) -> None:
        """Take the views again whose parameter has moved to other memory."""
        for name, view in self._linked_views().items():
            if not torch.compiler.is_compiling() and view.is_stale():
                with torch.inference_mode(False), torch.enable_grad():  # Later calls may train.
                    self._buffers[name] = view.held = view.take()

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        views = self._linked_views()
        super()._apply(*args, **kwargs)
        for name, view in views.items():
            view.held = getattr(self, name)
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self._views:  # `deepcopy` refuses a tensor that has a `grad_fn`.
            views = {name: copy.copy(view) for name, view in self._linked_views().items()}
            state.update(_buffers=self._buffers.copy(), _views=tuple(views.items()))
            for name, view in views.items():
                state["_buffers"][name] = view.held = view.held.detach()
        return state

    def _save_to_state_dict(self, *args: Any) -> None:
        self._refresh_views()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        self._refresh_views()
        views, cloned = self._linked_views(), {}
        for name in self._borrowed:
            if prefix + name in state and name in self._buffers:
                # Loading writes in place, which must not reach the user's array.
                self._buffers[name] = cloned[name] = getattr(self, name).detach().clone()
        super()._load_from_state_dict(state, prefix, *args)
        for name in views.keys() & cloned.keys():
            # The owner of the parameter has loaded it by now.
            if views[name].held.is_meta or not views[name].held.equal(getattr(self, name)):
                warnings.warn(
                    f"{prefix}{name} was a view of a parameter, and no longer follows it, as the "
                    "state dict gives the two different values. To share the parameter, pass it "
                    "whole, such as Dense(decoder).H in place of decoder.T",
                    stacklevel=2,
                )
            else:
                self._buffers[name] = views[name].held
