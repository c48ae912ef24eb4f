"""The sums over hidden states that a set of histories needs, as gathers, products and `index_add`s."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# Every vector of weights starts with these two values.
ZERO, ONE = 0, 1


@dataclass(frozen=True, eq=False)
class Step:
    """new[j] = weights[emit[j]] * Σ old[source[i]] * weights[move[i]], over the i with target[i] = j.

    Element 0 of every vector is 1. If `scale` is set, the old elements that share a positive number in
    it are first divided by their sum.
    """

    source: Tensor
    move: Tensor
    target: Tensor
    emit: Tensor
    scale: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """A history's probability is a product of pieces, and equal pieces are worked out once.

    Attributes:
        forward: the steps from the first occasion to the last, up to each animal's last sighting.
        backward: the steps from the last occasion to the first, for never being seen again.
        head, tail, piece: a piece is the sum of its products of a forward and a backward element.
        member_row, member_piece: which pieces each history is made of.
        counts: how many animals have each piece.
    """

    forward: Sequence[Step]
    backward: Sequence[Step]
    head: Tensor
    tail: Tensor
    piece: Tensor
    member_row: Tensor
    member_piece: Tensor
    counts: Tensor
    rows: int

    @property
    def products(self) -> int:
        """The number of multiply-adds in one evaluation."""
        return len(self.head) + sum(len(step.move) for step in (*self.forward, *self.backward))

    def log_pieces(self, weights: Tensor) -> Tensor:
        """(..., weight) to (..., piece)"""
        heads = _run(self.forward, weights).index_select(-1, self.head)
        tails = _run(self.backward, weights).index_select(-1, self.tail)
        return _add(len(self.counts), self.piece, heads * tails).log()

    def log_likelihood(self, weights: Tensor) -> Tensor:
        """(..., weight) to (...), over all animals."""
        return self.log_pieces(weights) @ self.counts

    def pointwise(self, weights: Tensor) -> Tensor:
        """(..., weight) to (..., row), for one animal with each history."""
        return _add(self.rows, self.member_row, self.log_pieces(weights).index_select(-1, self.member_piece))


def _add(size: int, positions: Tensor, terms: Tensor) -> Tensor:
    return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, positions, terms)


def _run(steps: Sequence[Step], weights: Tensor) -> Tensor:
    """A 1, then every step's vector."""
    vectors = [weights[..., ONE : ONE + 1]]
    if not steps:
        return vectors[0]
    # One gather for all steps: the gradient of each gather is as long as the weights.
    positions = [part for step in steps for part in (step.move, step.emit)]
    factors = weights.index_select(-1, torch.cat(positions)).split([len(part) for part in positions], -1)
    for step, move, emit in zip(steps, factors[::2], factors[1::2], strict=True):
        old = vectors[-1]
        if step.scale is not None:
            sums = _add(len(step.scale), step.scale, old).index_select(-1, step.scale)
            old = old / torch.where(step.scale > 0, sums, 1.0)
        vectors.append(_add(len(step.emit), step.target, old.index_select(-1, step.source) * move) * emit)
    return torch.cat(vectors, -1)
