"""Forecast the memory of a fit. A solver that runs out of it aborts the interpreter."""

from grasp_cvx._arrays import Indices
from grasp_cvx._memory import ALWAYS_FITS, require
from grasp_cvx._model.form.shape import is_semidefinite
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.model import Model

NEWTON_BYTES, CONIC_BYTES = 24, 150  # for each nonzero, with the copies that a backend makes
CONE_BYTES = 55  # for each entry of the dense block that Clarabel factorises for a matrix cone


def cone_bytes(term: Term) -> float:
    """In Clarabel. The block has a row for each entry in a triangle of the matrix."""
    return CONE_BYTES * (len(term.offset) / 2) ** 2 * is_semidefinite(term.function)


def check_cones(model: Model, solver: str | None) -> None:
    """Raise an error if a cone that would go to Clarabel in every fit is too large."""
    terms = model.problem.terms
    has_cone = any(isinstance(term.function, Cone) for term in terms)
    is_conic = solver == "CLARABEL" or (not solver and has_cone)
    for term in (t for t in terms if is_conic and is_semidefinite(t.function)):
        require(
            cone_bytes(term),
            f"Clarabel's semidefinite cone for {model.origin(term)}",
            'Use a smaller matrix, or solver="SCS", which needs far less.',
        )


def check_columns(model: Model, columns: Indices, is_conic: bool) -> None:
    """Raise an error if a fit on these columns is too large for its backend."""
    each = CONIC_BYTES if is_conic else NEWTON_BYTES
    for term in model.problem.terms:
        if each * len(term.offset) * len(columns) > ALWAYS_FITS:
            require(
                each * float(term.column_counts[columns].sum()),
                f"A fit of {model.origin(term)}, with {len(term.offset):,} rows and "
                f"{len(columns):,} columns,",
                "Lower the sparsity, or use fewer rows"
                + (", or solver=None." if is_conic else "."),
            )
