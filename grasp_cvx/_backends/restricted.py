"""One restricted problem in CVXPY's terms: the outer problem, linked to a few columns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, dense
from grasp_cvx._backends.units import Units
from grasp_cvx._model.link import Block
from grasp_cvx._model.model import Model
from grasp_cvx._model.outer import Outer

# "minimise": the problem itself. "distance" and "gaps": the 2-norm and the 1-norm of how far the
# links must be stretched for the constraints to hold. "slope": the objective without constraints.
Goal: TypeAlias = Literal["minimise", "distance", "gaps", "slope"]

# A problem whose data are Parameters is compiled once for all supports of a size. That takes
# long for many entries, far less so with the compiler that newer CVXPY versions pick for it.
MOST_PARAMETERS = 20_000 if hasattr(cp.settings, "COO_CANON_BACKEND") else 900

DOMAIN_PULL = 1e-5  # the objective's weight beside the distance, to keep `u` inside its domain


class Data:
    """The numbers of a restricted problem, with its columns scaled to a like size."""

    def __init__(self, model: Model, columns: Indices, blocks: list[Block]) -> None:
        self.rows = [block.rows for block in blocks]
        self._stretches = [
            1.0 if link.units is None else np.maximum(link.units[rows], 1)
            for link, rows in zip(model.links, self.rows, strict=True)
        ]
        self.unit = np.zeros(len(columns))
        for block in blocks if len(columns) else ():
            self.unit = np.maximum(self.unit, dense(abs(block.matrix).max(axis=0)).ravel())
        self.unit[self.unit == 0] = 1
        self.linear = model.linear[columns] / self.unit
        self.lower, self.upper = model.lower[columns] * self.unit, model.upper[columns] * self.unit
        self.matrices: list[Matrix] = []
        self.offsets: list[Floats] = []
        self.bases: list[Floats | None] = []
        for link, (_, matrix, offset) in zip(model.links, blocks, strict=True):
            matrix, basis = matrix * (1 / self.unit), None
            if link.radial and not sp.issparse(matrix) and len(offset) - 1 > len(columns) > 0:
                # Only the length of u matters, so rotate it into as few rows as there are columns.
                basis, triangle = np.linalg.qr(np.column_stack([matrix, offset]))
                matrix, offset = triangle[:, :-1], triangle[:, -1]
            elif not sp.issparse(matrix) and matrix.size > 5 * np.count_nonzero(matrix) + 1000:
                matrix = sp.csc_array(matrix)
            self.matrices.append(matrix)
            self.offsets.append(offset)
            self.bases.append(basis)
        self.sizes = [len(offset) for offset in self.offsets]
        self.size = sum(leaf.size for leaf in self.leaves())

    def leaves(self) -> list[Matrix]:
        """Everything that differs between two problems of the same shape."""
        bounds = (bound[np.isfinite(bound)] for bound in (self.lower, self.upper))
        return [self.linear, *bounds, *self.matrices, *self.offsets]

    def shape(self, model: Model) -> Hashable | None:
        """What two problems must share to share a compilation; None if that would not pay."""
        if any(map(sp.issparse, self.matrices)) or self.size > MOST_PARAMETERS:
            return None
        arrays = np.isfinite(self.lower), np.isfinite(self.upper), *model.term_weights(self.rows)
        return (*self.sizes, *(array.tobytes() for array in arrays))

    def inputs(self, z: Floats) -> list[Floats]:
        """Each link's `u`, in the user's units wherever those make a violation look larger."""
        links = zip(self.matrices, self.offsets, self._stretches, strict=True)
        return [stretch * (matrix @ z + offset) for matrix, offset, stretch in links]


@dataclass
class Solution:
    z: Floats  # in the scaled columns
    duals: list[tuple[Indices | slice, Floats]]
    distance: float


class RestrictedProblem:
    """With `reusable`, `load` can put other data of the same shape into the compiled problem."""

    def __init__(self, model: Model, data: Data, goal: Goal, units: Units, reusable: bool) -> None:
        self.outer = Outer(model, data.rows, data.sizes)
        relaxed = goal in ("distance", "gaps")
        self._unit = units.size if relaxed else units.objective
        self._leaves = [cp.Parameter(a.shape) if reusable and a.size else a for a in data.leaves()]
        linear, lower, upper, *blocks = self._leaves
        self._z = cp.Variable(len(data.unit)) if len(data.unit) else None

        self._links, slacks = [], []
        matrices, offsets = blocks[: len(model.links)], blocks[len(model.links) :]
        for link, u, matrix, offset in zip(
            model.links, self.outer.inputs, matrices, offsets, strict=True
        ):
            image = offset if self._z is None else matrix @ self._z + offset
            if relaxed and (link.in_constraint or model.has_domain):
                slacks.append(cp.Variable(u.size))
                image = image + slacks[-1]
            self._links.append((u if u.ndim == 1 else cp.vec(u, order="C")) == image)

        constraints = self._links + (self.outer.constraints if goal != "slope" else [])
        loss = sum(self.outer.terms, cp.Constant(0))
        if self._z is not None:
            if lower.size:
                constraints.append(self._z[np.flatnonzero(np.isfinite(data.lower))] >= lower)
            if upper.size:
                constraints.append(self._z[np.flatnonzero(np.isfinite(data.upper))] <= upper)
            if not relaxed:
                loss = loss + linear @ self._z
        self._distance = cp.Constant(0)
        objective = loss / units.objective
        if relaxed:
            self._distance = cp.norm(cp.hstack(slacks), 2 if goal == "distance" else 1)
            pull = DOMAIN_PULL * objective if model.has_domain else 0
            objective = self._distance / units.size + pull
        self.problem = cp.Problem(cp.Minimize(objective), constraints)

    def load(self, data: Data) -> None:
        for leaf, value in zip(self._leaves, data.leaves(), strict=True):
            if isinstance(leaf, cp.Parameter):
                leaf.value = value

    def solution(self, data: Data) -> Solution:
        """Read the last solve. A link's multiplier is minus the loss's derivative in its input."""
        duals = []
        for link, rows, basis in zip(self._links, data.rows, data.bases, strict=True):
            dual: Any = link.dual_value
            if dual is None:
                raise cp.SolverError(
                    "The solver gave no dual values, which grasp_cvx needs for its subgradients. "
                    "Choose another solver, or solver=None."
                )
            dual = -self._unit * np.ravel(dual)
            duals.append((rows, dual if basis is None else basis @ dual))
        z = np.zeros(0) if self._z is None else self._z.value.clip(data.lower, data.upper)
        return Solution(z, duals, float(self._distance.value))
