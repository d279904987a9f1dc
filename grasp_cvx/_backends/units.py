"""Units in which a solver's absolute tolerances suit the model, whatever units the user chose."""

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._model.model import Model


class Units:
    """Solvers see the variables divided by `size`, and the objective divided by `objective`."""

    def __init__(self, model: Model, magnitude: float, inputs: list[Floats]) -> None:
        """`magnitude` and `inputs` describe the objective and the links at some first point."""
        self._model, self._calibrated = model, False
        self.size = _size(model)
        weights = (model.linear, *(term.weights for term in model.terms))
        # Either guess is proportional to the objective, so scaling that changes nothing.
        self.objective = self.size * float(max(np.abs(w).max() for w in weights)) or self.size
        if 0 < magnitude < np.inf:
            least = 1e-6 * self.size * float(np.abs(model.linear).max())
            self.objective = max(self._for(magnitude, inputs), least)

    def calibrate(self, magnitude: float, inputs: list[Floats]) -> bool:
        """Correct the guess from a solved problem; return whether it changed.

        After the first time it only goes up, since an exact fit would take it down to nothing.
        """
        if magnitude <= 1e-6 * self.objective:
            return False
        correction = self._for(magnitude, inputs) / self.objective
        needed = correction > 1e3 if self._calibrated else not 0.1 < correction < 10
        self._calibrated = True
        if needed:
            self.objective *= correction
        return needed

    def _for(self, magnitude: float, inputs: list[Floats]) -> float:
        """Put the objective well above the tolerances, and multipliers on a par with inputs."""
        pairs = zip(self._model.links, inputs, strict=True)
        squares = sum(float(u @ u) for link, u in pairs if not link.in_constraint)
        return magnitude / max(100.0, squares / self.size**2)


def _size(model: Model) -> float:
    """1, unless the model's constants agree that its numbers are all huge or all tiny."""
    offsets = [float(np.abs(link.map.offset).max()) for link in model.links]
    forced = np.maximum(model.lower, -model.upper).max()  # how far bounds hold an entry from zero
    sizes = [float(size) for size in (*offsets, forced) if size > 0]
    if not sizes or not model.is_scale_free:
        return 1.0
    if min(sizes) > 1e3:
        return min(sizes)
    return max(sizes) if 1e-9 < max(sizes) < 1e-1 else 1.0  # any less is a rounding error
