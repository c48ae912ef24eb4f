"""Run a torch function once, and record what it does to the scalars of its input."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from popdyn.inference.compile.graph import Graph, Scalars, UnsupportedError
from popdyn.inference.compile.lowering import MOVES, POSITIONS, RULES, SHAPE_ONLY
from popdyn.inference.compile.machine import ZERO

# Eager torch's cost with the gradient, in terms of a tape. These are counted and not timed, so that a seed
# always gives the same draws.
COST_OF_A_CALL, COST_OF_AN_ELEMENT = 15_000, 4


def trace(function: Callable[[Tensor], Sequence[Tensor]], point: Tensor) -> tuple[Graph, list[NDArray[Any]]]:
    """The graph of `function`, whose inputs are the elements of `point`, and the nodes of each result."""
    recorder = _Recorder()
    point = point.detach().clone()
    recorder.assign(point, recorder.graph.inputs(len(point)))
    with torch.no_grad(), recorder:
        results = function(point)
    return recorder.graph, [recorder.scalars(result).ids.ravel() for result in results]


def _tensors(arguments: Any) -> Iterator[Tensor]:
    if isinstance(arguments, Tensor):
        yield arguments
    elif isinstance(arguments, list | tuple):
        for argument in arguments:
            yield from _tensors(argument)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


class _Recorder(TorchDispatchMode):
    """Shadows each storage that depends on the input with an array of nodes.

    A view of a tensor is then the same view of its shadow, and writing in place needs no special care.
    """

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        # The tensor is kept so that its storage's address is not given to another.
        self._shadows: dict[int, tuple[Tensor, NDArray[np.int32] | None]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # guarding against dynamo would import it, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if name in SHAPE_ONLY or not self._traced([args, list(kwargs.values())]):
            return func(*args, **kwargs)
        in_place = name.endswith("_")
        if func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        name = name.removesuffix("_")
        nodes = self._lower(func, name, args, kwargs)
        if in_place and not self._traced(args[0]):
            whole = torch.empty(0, dtype=args[0].dtype).set_(args[0].untyped_storage())
            self._shadows[_storage(whole)] = (whole, self.scalars(whole).ids.copy())
        result = func(*args, **kwargs)
        first, *others = _tensors(result)
        self.assign(first, nodes)
        self.graph.eager_cost += COST_OF_A_CALL + COST_OF_AN_ELEMENT * first.numel()
        for other in others:  # such as the position of a maximum: an error only if it is used
            self._shadows[_storage(other)] = (other, None)
        return result

    def _lower(self, func: Any, name: str, args: Any, kwargs: Any) -> Scalars:
        if name == "_local_scalar_dense":
            raise UnsupportedError("a Python number or branch that depends on a parameter's value")
        if (name not in MOVES and name not in RULES) or "out" in kwargs:
            raise UnsupportedError(f"the operation {func}")
        moved = MOVES.get(name) or [i for i in range(len(args)) if i != POSITIONS.get(name)]
        if self._traced([argument for i, argument in enumerate(args) if i not in moved]):
            raise UnsupportedError("an index that depends on a parameter's value")
        if name in RULES:
            lowered = [self._lift(arg) if i in moved else arg for i, arg in enumerate(args)]
            return RULES[name](*lowered, **{key: self._lift(value) for key, value in kwargs.items()})
        numbered = [self._numbered(arg) if i in moved else arg for i, arg in enumerate(args)]
        return Scalars(self.graph, getattr(torch.ops.aten, name)(*numbered, **kwargs).numpy())

    def scalars(self, tensor: Tensor) -> Scalars:
        if self._traced(tensor):
            return Scalars(self.graph, self._view(tensor))
        values = tensor.detach().numpy()
        if not values.any():
            return Scalars(self.graph, np.full(values.shape, ZERO, np.int32))
        distinct = values[tuple(slice(None) if step else slice(1) for step in values.strides)]
        return Scalars(self.graph, np.broadcast_to(self.graph.constant(distinct).ids, values.shape))

    def assign(self, tensor: Tensor, nodes: Scalars) -> None:
        if not self._traced(tensor):
            length = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._shadows[_storage(tensor)] = (tensor, np.zeros(length, np.int32))
        self._view(tensor)[...] = nodes.ids

    def _view(self, tensor: Tensor) -> NDArray[np.int32]:
        shadow = self._shadows[_storage(tensor)][1]
        if shadow is None:
            raise UnsupportedError("a position that depends on a parameter's value")
        strides = [step * shadow.itemsize for step in tensor.stride()]
        return as_strided(shadow[int(tensor.storage_offset()) :], tuple(tensor.shape), strides)

    def _traced(self, arguments: Any) -> bool:
        return any(_storage(tensor) in self._shadows for tensor in _tensors(arguments))

    def _lift(self, argument: Any) -> Any:
        return self.scalars(argument) if isinstance(argument, Tensor) else argument

    def _numbered(self, argument: Any) -> Any:
        if isinstance(argument, Tensor):
            return torch.from_numpy(np.array(self.scalars(argument).ids, np.int32, order="C"))
        return [self._numbered(item) for item in argument]
