"""What each ATen operation does to scalars.

A rule takes the operation's arguments, with `Scalars` for its tensors. Views need no rule, and an
in-place operation uses the rule of its plain form.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from popdyn.inference.compile import machine as m
from popdyn.inference.compile.graph import Scalars, UnsupportedError

# Their results do not depend on the values of their arguments.
SHAPE_ONLY = {
    "empty_like",
    "full_like",
    "ones_like",
    "zeros_like",
    "new_empty",
    "new_full",
    "new_ones",
    "new_zeros",
}

# They only move elements, so they are run on the nodes' numbers. Listed: the arguments that are moved.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(
        ["cat", "stack", "clone", "flip", "gather", "index", "index_select", "masked_select"], (0,)
    ),
    **dict.fromkeys(["repeat", "roll", "take", "tril", "triu", "diag_embed"], (0,)),
    "index_copy": (0, 3),
}

# The arguments that hold positions: they reach the rule as they are, and must be constant.
POSITIONS = {"index_add": 2, "scatter_add": 2, "index_put": 1}


def _power(x: Any, exponent: Any) -> Scalars:
    if not isinstance(x, Scalars):
        return exponent.lift(x).op(m.POW, exponent)
    if isinstance(exponent, Scalars) or exponent not in (2, 0.5):
        return x.op(m.POW, exponent)
    return x * x if exponent == 2 else x.op(m.SQRT)


def _minimum(x: Scalars, y: Any) -> Scalars:
    return -(-x).op(m.MAX, -y)


def _clamp(x: Scalars, min: Any = None, max: Any = None) -> Scalars:
    x = x if min is None else x.op(m.MAX, min)
    return x if max is None else _minimum(x, max)


def _divide(x: Scalars, y: Any, rounding_mode: str | None = None) -> Scalars:
    if rounding_mode:
        raise UnsupportedError("division with rounding")
    return x / y if isinstance(y, Scalars) else x * (1 / y)


def _convert(x: Scalars, dtype: torch.dtype | None = None, **_: Any) -> Scalars:
    if dtype is None or dtype.is_floating_point:
        return x
    if dtype != torch.bool:
        raise UnsupportedError("conversion to integers")
    return 1 - x.op(m.EQUAL, 0)


def _logsumexp(x: Scalars, dims: Any, keepdim: bool = False) -> Scalars:
    shift = x.reduce(m.MAX, dims, True).op(m.MAX, -1e300)  # finite even where every term is -inf
    total = (x - shift).op(m.EXP).reduce(m.ADD, dims, True).op(m.LOG) + shift
    return total.reduce(m.ADD, dims, keepdim)


def _mean(x: Scalars, dims: Any = None, keepdim: bool = False, **_: Any) -> Scalars:
    total = x.reduce(m.ADD, dims, keepdim)
    return total * (total.ids.size / x.ids.size)


def _largest(x: Scalars, dim: Any = None, keepdim: bool = False) -> Scalars:
    return x.op(m.MAX, dim) if isinstance(dim, Scalars) else x.reduce(m.MAX, dim, keepdim)


def _matmul(x: Scalars, y: Scalars) -> Scalars:
    if y.ids.ndim == 1:
        return (x * y).reduce(m.ADD, -1)
    return (x.at(x.ids[..., None]) * y.at(y.ids[..., None, :, :])).reduce(m.ADD, -2)


def _places(x: Scalars) -> torch.Tensor:
    return torch.arange(x.ids.size).reshape(x.ids.shape)


def _index_put(x: Scalars, indices: Any, new: Scalars, accumulate: bool = False) -> Scalars:
    places = torch.ops.aten.index(_places(x), indices).numpy()
    if accumulate:
        return x.add_at(places, new)
    ids = x.ids.flatten()
    ids[places] = new.ids
    return x.at(ids.reshape(x.ids.shape))


def _cross_entropy(
    logits: Scalars, target: Scalars, weight: Any = None, up: Any = None, reduction: int = 1
) -> Scalars:
    if weight is not None or up is not None or reduction:
        raise UnsupportedError("a weighted or reduced cross entropy")
    return logits.op(m.SOFTPLUS) - logits * target


def _reduction(opcode: int, x: Scalars, dims: Any = None, keepdim: bool = False, **_: Any) -> Scalars:
    return x.reduce(opcode, dims, keepdim)


_DIRECT = {
    "exp": m.EXP,
    "log": m.LOG,
    "log1p": m.LOG1P,
    "expm1": m.EXPM1,
    "sqrt": m.SQRT,
    "sigmoid": m.SIGMOID,
    "tanh": m.TANH,
    "sin": m.SIN,
    "cos": m.COS,
    "erfc": m.ERFC,
    "special_log_ndtr": m.LOG_NDTR,
    "lgamma": m.LGAMMA,
    "mul": m.MUL,
    "maximum": m.MAX,
    "clamp_min": m.MAX,
    "gt": m.GREATER,
    "eq": m.EQUAL,
    "bitwise_and": m.MUL,
    "bitwise_or": m.MAX,
}


def _direct(opcode: int, x: Scalars, other: Any = None) -> Scalars:
    return x.op(opcode, other)


RULES: dict[str, Callable[..., Scalars]] = {
    **{name: partial(_direct, opcode) for name, opcode in _DIRECT.items()},
    **dict.fromkeys(["mm", "mv", "bmm", "dot"], _matmul),
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "neg": lambda x: -x,
    "div": _divide,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.op(m.SQRT),
    "pow": _power,
    "abs": lambda x: x.op(m.MAX, -x),
    "erf": lambda x: 1 - x.op(m.ERFC),
    "logit": lambda x, eps=None: (lambda p: (p / (1 - p)).op(m.LOG))(_clamp(x, eps, eps and 1 - eps)),
    "softplus": lambda x, beta=1, threshold=20: (x * beta).op(m.SOFTPLUS) * (1 / beta),
    "log_sigmoid_forward": lambda x: -(-x).op(m.SOFTPLUS),
    "logaddexp": lambda x, y: _logsumexp(x.at(np.stack(np.broadcast_arrays(x.ids, y.ids))), 0),
    "xlogy": lambda x, y: (x * x.lift(y).op(m.LOG)).op(m.KEEP, x),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "minimum": _minimum,
    "clamp_max": _minimum,
    "clamp": _clamp,
    "lt": lambda x, y: x.lift(y).op(m.GREATER, x),
    "ge": lambda x, y: 1 - x.lift(y).op(m.GREATER, x),
    "le": lambda x, y: 1 - x.op(m.GREATER, y),
    "ne": lambda x, y: 1 - x.op(m.EQUAL, y),
    "bitwise_not": lambda x: 1 - x,
    "where": lambda condition, x, y: condition.where(x, y),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "_to_copy": _convert,
    "copy": lambda x, new, non_blocking=False: new,
    "fill": lambda x, value: x.lift(value),
    "zero": lambda x: x.lift(0),
    "constant_pad_nd": lambda x, pad, value=0: x.at(
        torch.constant_pad_nd(torch.tensor(x.ids), pad, int(x.lift(value).ids)).numpy()
    ),
    "sum": partial(_reduction, m.ADD),
    "prod": partial(_reduction, m.MUL),
    "amax": partial(_reduction, m.MAX),
    "max": _largest,
    "mean": _mean,
    "cumsum": lambda x, dim, **_: x.accumulate(m.ADD, dim),
    "cumprod": lambda x, dim, **_: x.accumulate(m.MUL, dim),
    "logsumexp": _logsumexp,
    "_log_softmax": lambda x, dim, _: x - _logsumexp(x, dim, True),
    "_softmax": lambda x, dim, _: (x - _logsumexp(x, dim, True)).op(m.EXP),
    "addmm": lambda z, x, y, beta=1, alpha=1: z * beta + _matmul(x, y) * alpha,
    "index_add": lambda x, dim, index, new, alpha=1: x.add_at(
        _places(x).index_select(dim, index).numpy(), new * alpha
    ),
    "scatter_add": lambda x, dim, index, new: x.add_at(
        _places(x).gather(dim, index).numpy(), new.at(new.ids[tuple(map(slice, index.shape))])
    ),
    "index_put": _index_put,
}
