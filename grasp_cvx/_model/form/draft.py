"""The standard form while it is being simplified.

Reductions split, join and drop terms, so here each row has an id that it keeps throughout. That is
how its multiplier finds the way back to the user's constraint.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.linear.affine import AffineMap

SHORT_ROW = 3  # entries: as many as a penalty on single entries or on their differences has


@dataclass(frozen=True, eq=False)
class Piece:
    """A term of a draft: `function(map(z))`. See `Term` for inner terms and their outer rows."""

    function: Function
    map: AffineMap
    row_ids: Indices  # a number for each row, which it keeps through all reductions
    outer_rows: Indices | None = None  # of an inner term: the id of each row's outer row

    def take(self, rows: Mask) -> Piece:
        index = np.flatnonzero(rows)
        outer_rows = None if self.outer_rows is None else self.outer_rows[index]
        function = self.function.take(index)
        return Piece(function, self.map.take(index), self.row_ids[index], outer_rows)

    @property
    def inequalities(self) -> Mask:
        """The rows that are constraints `u <= 0`."""
        return np.isinf(self.function.weights) & isinstance(self.function, PiecewiseLinear)


@dataclass(frozen=True, eq=False)
class Draft:
    """Minimise the pieces plus `linear @ z + constant`.

    The first `sparse` columns are the sparse variable's. Reductions remove other columns, by
    making them `unused`, so that all drafts of one model have the same `z`.
    """

    pieces: tuple[Piece, ...]
    linear: Floats
    constant: float
    lower: Floats
    upper: Floats
    sparse: int
    unused: Mask

    @property
    def width(self) -> int:
        return len(self.linear)

    @property
    def removable(self) -> Mask:
        """The columns that a reduction may remove: any but the sparse variable's."""
        return ~self.unused & (np.arange(self.width) >= self.sparse)

    @property
    def outer_rows(self) -> Indices:
        """The ids of all outer rows."""
        inner = (piece.outer_rows for piece in self.pieces if piece.outer_rows is not None)
        return np.unique(np.concatenate([np.zeros(0, np.intp), *inner]))

    @property
    def inequalities(self) -> Piece | None:
        """The one piece that holds the constraints `u <= 0`, if there are any."""
        return next((piece for piece in self.pieces if piece.inequalities.all()), None)

    def gradient(self, multipliers: Floats) -> Floats:
        """The gradient of the Lagrangian, given the multiplier of each row by its id."""
        return sum((p.map.adjoint(multipliers[p.row_ids]) for p in self.pieces), self.linear)

    def pieces_without(self, row_ids: Indices) -> list[Piece]:
        """The pieces, less the rows with these ids."""
        return [piece.take(~np.isin(piece.row_ids, row_ids)) for piece in self.pieces]

    def with_pieces(self, *pieces: Piece) -> Draft:
        """With these pieces instead, the alike ones joined and the empty ones dropped."""
        kinds: dict[Hashable, list[Piece]] = {}
        for piece in pieces:
            if len(piece.row_ids):
                kind = piece.function.kind, piece.outer_rows is None, _density_class(piece)
                kinds.setdefault(kind, []).append(piece)
        return replace(self, pieces=tuple(_joined(alike, self.width) for alike in kinds.values()))


def _density_class(piece: Piece) -> Hashable:
    """Keeps a sparse term, such as a ridge, from being stacked with a dense one, such as a loss.

    Constraints of one kind are always stacked, as the reductions work on them as one system.
    """
    if np.isinf(piece.function.weights).all():
        return "constraints"
    return bool(piece.map.products) or piece.map.sparse.nnz > SHORT_ROW * piece.map.rows


def _joined(alike: list[Piece], width: int) -> Piece:
    outer_rows = [piece.outer_rows for piece in alike if piece.outer_rows is not None]
    return Piece(
        Function.join([piece.function for piece in alike]) if len(alike) > 1 else alike[0].function,
        AffineMap.stack([piece.map for piece in alike]).widened(width),
        np.concatenate([piece.row_ids for piece in alike]),
        np.concatenate(outer_rows) if outer_rows else None,
    )


class Inexact(Exception):
    """A reduction cannot tell data from its own rounding errors, and so declines."""


@dataclass
class Solution:
    """What the inverse of a reduction completes, in place."""

    z: Floats
    multipliers: Floats  # by row id
    fitted: Mask  # the columns that the fit could move


Inverse: TypeAlias = Callable[[Solution], None]
Reduced: TypeAlias = tuple[Draft, Inverse] | None  # None if there was nothing to do
