"""Notice when a Parameter has changed, even in place."""

from copy import deepcopy
from typing import Any

import numpy as np

from grasp_cvx._arrays import dense
from grasp_cvx._model.read.identity import variables_in


class ParameterValues:
    """Those that stand in these parts, or in the bounds of their variables, as they are now."""

    def __init__(self, parts: list[Any]) -> None:
        bounds = [bound for variable in variables_in(parts) for bound in variable.domain]
        found = {id(each): each for part in (*parts, *bounds) for each in part.parameters()}
        self._values = [(each, deepcopy(each.value)) for each in found.values()]

    @property
    def have_changed(self) -> bool:
        return not all(np.array_equal(dense(each.value), dense(old)) for each, old in self._values)
