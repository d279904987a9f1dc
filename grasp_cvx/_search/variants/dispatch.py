"""Run the variant that the settings name, from the user's start or from zero."""

from dataclasses import replace

import numpy as np

from grasp_cvx._search.methods.forward import ForwardSelection
from grasp_cvx._search.methods.scaled_grasp import first_fit
from grasp_cvx._search.slopes import local_gradient
from grasp_cvx._search.state import Search
from grasp_cvx._search.variants.grasp import grasp, largest_allowed
from grasp_cvx._search.variants.steps import OneStep
from grasp_cvx._types import Fit
from grasp_cvx._work import Ending

VARIANTS = ("refined", "standard", "debiased", "newton", "gradient", "forward")


def run_variant(search: Search, start: Fit | None) -> Ending:
    variant = search.settings.variant
    x = None if start is None else _first_estimate(search, start)
    if x is None or not x.usable:
        x = first_fit(search)
    if not x.usable:
        return Ending.SETTLED
    if variant == "forward":
        return _forward(search, x)
    if variant in ("newton", "gradient"):
        return grasp(search, x, OneStep(variant == "newton", search.settings.step))
    return grasp(search, x, debias=variant == "debiased")


def _first_estimate(search: Search, start: Fit) -> Fit:
    """The user's start, cut down to a support that the variant can use."""
    if search.settings.variant == "forward":
        return search.fit(search.rules.first_allowed(search.largest_first(start)), start)
    known = replace(start, coefficients=np.nan_to_num(start.coefficients))
    support = largest_allowed(search, known)
    columns = search.groups.columns(support)
    x = search.oracle.evaluate(columns, start.on(columns))
    if not x.feasible:
        return search.fit(support)
    search.offer(x)
    return x


def _forward(search: Search, x: Fit) -> Ending:
    """Each addition is an iteration."""
    selection = ForwardSelection(search)
    while (grown := selection.add_to(x)) is not None:
        merged = search.groups.of(grown.columns)
        added = merged - search.groups.of(x.columns)
        search.record(grown, added, merged, local_gradient(search, x), grown)
        x = grown
    return Ending.SETTLED
