"""A graph of scalar operations, built a whole array at a time."""

import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popdyn.errors import InputError
from popdyn.inference.compile import machine

MEMORY_VARIABLE, DEFAULT_GIGABYTES = "POPDYN_TAPE_GB", 4.0
BYTES_FOR_A_NODE = 130  # at the peak of scheduling
MOST_NODES = 2**29  # so that nodes, and their hash table, can be numbered in 32 bits


class UnsupportedError(Exception):
    """The function does something that the tape cannot."""


def _gigabytes() -> float:
    text = os.environ.get(MEMORY_VARIABLE, DEFAULT_GIGABYTES)
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise InputError(f"{MEMORY_VARIABLE} must be a positive number of gigabytes, not '{text}'.")


class Graph:
    """Nodes in the order of their making, so that each follows its operands.

    Attributes:
        eager_cost: what eager torch would spend on the same function, in terms of a tape.
    """

    def __init__(self) -> None:
        self.size = self.eager_cost = 0
        self._gigabytes = _gigabytes()
        self._chunks: list[tuple[int, int, Any, Any, Any]] = []
        self._numbers: dict[float, Scalars] = {}
        self.constant(0.0)
        self.constant(1.0)

    def inputs(self, count: int) -> "Scalars":
        return self._append(machine.INPUT, (count,), 0, 0, 0.0)

    def constant(self, values: Any) -> "Scalars":
        values = np.asarray(values, float) + 0.0  # -0.0 becomes 0.0
        if values.ndim == 0 and float(values) in self._numbers:
            return self._numbers[float(values)]
        nodes = self._append(machine.CONSTANT, values.shape, 0, 0, values.ravel())
        if values.ndim == 0:
            self._numbers[float(values)] = nodes
        return nodes

    def apply(self, op: int, left: NDArray[Any], right: NDArray[Any]) -> "Scalars":
        left, right = np.broadcast_arrays(left, right)
        return self._append(op, left.shape, left.flatten(), right.flatten(), 0.0)

    def arrays(self) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]:
        """Each node's opcode, two operands and constant value."""
        ops, left, right = (np.empty(self.size, np.int32) for _ in range(3))
        constants = np.empty(self.size)
        start = 0
        for op, count, a, b, values in self._chunks:
            span = slice(start, start + count)
            ops[span], left[span], right[span], constants[span] = op, a, b, values
            start += count
        return ops, left, right, constants

    def _append(self, op: int, shape: tuple[int, ...], left: Any, right: Any, values: Any) -> "Scalars":
        start, count = self.size, int(np.prod(shape))
        self.size += count
        if self.size > min(MOST_NODES, self._gigabytes * 1e9 / BYTES_FOR_A_NODE):
            raise UnsupportedError(
                f"a model this large in {self._gigabytes:g} GB (set {MEMORY_VARIABLE} to allow it more)"
            )
        self._chunks.append((op, count, left, right, values))
        return Scalars(self, np.arange(start, self.size, dtype=np.int32).reshape(shape))


@dataclass(frozen=True, eq=False)
class Scalars:
    """An array of nodes, with numpy's broadcasting. Truth is 1 and 0."""

    graph: Graph
    ids: NDArray[Any]

    def at(self, ids: Any) -> "Scalars":
        return Scalars(self.graph, np.asarray(ids))

    def lift(self, other: Any) -> "Scalars":
        return other if isinstance(other, Scalars) else self.graph.constant(other)

    def op(self, opcode: int, other: Any = None) -> "Scalars":
        return self.graph.apply(opcode, self.ids, self.ids if other is None else self.lift(other).ids)

    def __add__(self, other: Any) -> "Scalars":
        return self.op(machine.ADD, other)

    def __mul__(self, other: Any) -> "Scalars":
        return self if isinstance(other, int | float) and other == 1 else self.op(machine.MUL, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Scalars":
        return self * -1.0

    def __sub__(self, other: Any) -> "Scalars":
        return self + -other

    def __rsub__(self, other: Any) -> "Scalars":
        return -self + other

    def __truediv__(self, other: Any) -> "Scalars":
        return self.op(machine.DIV, other)

    def __rtruediv__(self, other: Any) -> "Scalars":
        return self.lift(other) / self

    def where(self, chosen: Any, otherwise: Any) -> "Scalars":
        return self.lift(chosen).op(machine.KEEP, self) + self.lift(otherwise).op(machine.KEEP, 1 - self)

    def reduce(self, opcode: int, dims: Any = None, keepdim: bool = False) -> "Scalars":
        """Combine along `dims` (by default all), pair by pair."""
        rank = self.ids.ndim
        if rank == 0:
            return self
        axes = [dim % rank for dim in np.atleast_1d(range(rank) if dims in (None, [], ()) else dims)]
        ids = np.moveaxis(self.ids, axes, range(len(axes)))
        kept = ids.shape[len(axes) :]
        ids = ids.reshape(int(np.prod(ids.shape[: len(axes)])), *kept)
        if len(ids) == 0:
            ids = np.full((1, *kept), machine.ONE if opcode == machine.MUL else machine.ZERO)
        while (half := len(ids) // 2) > 0:
            pairs = self.graph.apply(opcode, ids[:half], ids[half : 2 * half])
            ids = np.concatenate([pairs.ids, ids[2 * half :]])
        return self.at(np.expand_dims(ids[0], axes) if keepdim else ids[0])

    def accumulate(self, opcode: int, dim: int) -> "Scalars":
        ids = np.moveaxis(self.ids, dim, 0).copy()
        for i in range(1, len(ids)):
            ids[i] = self.graph.apply(opcode, ids[i - 1], ids[i]).ids
        return self.at(np.moveaxis(ids, 0, dim))

    def add_at(self, positions: NDArray[Any], terms: "Scalars") -> "Scalars":
        """Add each term to the element at its flat position."""
        positions, ids = (array.ravel() for array in np.broadcast_arrays(positions, terms.ids))
        order = np.argsort(positions, kind="stable")
        positions, ids = positions[order], ids[order]
        while (same := positions[1:] == positions[:-1]).any():
            rank = np.arange(len(ids)) - np.searchsorted(positions, positions)
            even = rank % 2 == 0
            first = np.flatnonzero(even[:-1] & same)
            ids[first] = self.graph.apply(machine.ADD, ids[first], ids[first + 1]).ids
            positions, ids = positions[even], ids[even]
        out = self.ids.flatten()
        empty = out[positions] == machine.ZERO
        ids[~empty] = self.graph.apply(machine.ADD, out[positions[~empty]], ids[~empty]).ids
        out[positions] = ids
        return self.at(out.reshape(self.ids.shape))
