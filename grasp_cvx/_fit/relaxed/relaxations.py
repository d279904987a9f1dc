"""The forms of the whole model that the search uses in place of fits on single supports."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._fit.backends import Backends
from grasp_cvx._fit.derivatives.derivatives import Derivatives
from grasp_cvx._fit.relaxed.linear_program import (
    is_linear,
    is_nearly_linear,
    linear_part,
    linear_program,
)
from grasp_cvx._fit.relaxed.program import program_of
from grasp_cvx._fit.relaxed.ridge import Ridge
from grasp_cvx._fit.relaxed.weighted_l1 import WeightedL1
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.work import restriction_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.model import Model
from grasp_cvx._types import Box, Fit, LinearProgram, Penalty, Program, Traits


class Relaxations:
    """Implements `_search.oracle.Relaxations`. Each form is made when it is first asked for."""

    def __init__(
        self,
        model: Model,
        traits: Traits,
        backends: Backends,
        derivatives: Derivatives,
        solve: Callable[[Restriction, Floats, float | None], Fit],
    ) -> None:
        self.model, self.backends, self.work = model, backends, backends.work
        self.derivatives, self._solve = derivatives, solve
        self._traits = traits
        self._programs: dict[bytes, Program | None] = {}
        self._weighted_l1: WeightedL1 | None = None  # it keeps its basis from search to search

    def weighted_l1(self, labels: Indices) -> WeightedL1:
        if self._weighted_l1 is None:
            labels = labels[: self.model.sparse]
            options = (
                WeightedL1(f, labels, self.model.inverse_unit, self.backends)
                for f in self.model.forms
            )
            self._weighted_l1 = min(options, key=lambda option: option.solve_work)
        return self._weighted_l1

    def penalized(self, columns: Indices, near: Fit | None, box: Box, penalty: Penalty) -> Fit:
        start = np.zeros(len(columns)) if near is None else near.on(columns)
        return self._solve(Restriction(columns, box, penalty=penalty), start, None)

    def program(self, is_counted: Mask) -> Program | None:
        key = is_counted.tobytes()
        if key not in self._programs:
            self._programs[key] = program_of(self.model.problem, is_counted, self.work)
        return self._programs[key]

    @cached_property
    def linear_size(self) -> tuple[int, int, float] | None:
        if self._linear_form is None:
            return None
        shape = self._linear_form.own_shape
        return shape.rows, shape.width, shape.entries

    @cached_property
    def linear_program(self) -> LinearProgram:
        assert self._linear_form is not None
        whole = self._linear_form
        self.work.add(restriction_work(whole, whole.width, 10 * whole.own_shape.entries))
        return linear_program(whole.restrict(np.arange(whole.width)))[0]

    @cached_property
    def _linear_form(self) -> Problem | None:
        if self.backends.is_named:
            return None
        forms, traits = self.model.forms, self._traits
        has_tangents = traits.is_for_highs and not is_linear(self.model.problem)
        if traits.is_for_highs:  # all of the objective must then be kept
            forms = list(filter(is_nearly_linear if has_tangents else is_linear, forms))
        parts = [part for form in forms if (part := linear_part(form, has_tangents)) is not None]
        return min(parts, key=lambda part: part.own_shape.entries, default=None)

    @property
    def ridge(self) -> Floats:
        return self._ridge.weights

    def gradient_without_ridge(self, fit: Fit) -> Floats:
        z = fit.on(np.arange(self.model.problem.width))
        gradient, multipliers = self.derivatives.gradient(fit), self.derivatives.multipliers(fit)
        return self._ridge.gradient_without(z, gradient, multipliers)

    @cached_property
    def _ridge(self) -> Ridge:
        is_sparse = np.arange(self.model.problem.width) < self.model.sparse
        return Ridge.of(self.model.problem, is_sparse, self.work)
