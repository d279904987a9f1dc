"""Compare the count of work with the clock, and refit the counts' coefficients.

Each place in the source that charges work is one coefficient's factor. The benchmarks' models are
solved, and the time until each charge is noted. A nonnegative least-squares fit, over slices of
those runs, then gives the factor by which each place's formula should be multiplied.
"""

import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import cvxpy as cp
import field_models
import linear_models
import nonsmooth_models
import numpy as np
from models import expression, make_data, print_row
from scipy.optimize import nnls

import grasp_cvx
from grasp_cvx._work import SECOND, Work

SLICE = 0.1  # seconds: far longer than a step, so that it matters little when one is charged


def regression(loss, n, p, sparsity):
    (A, y), x = make_data(loss, n, p, 2 * sparsity, 0, rho=0.9), cp.Variable(p)
    return dict(objective=expression(loss, A, y, x, cp.Variable()), variable=x, sparsity=sparsity)


def all_models():
    for case in (
        ("squared", 100, 500, 12),
        ("squared", 1000, 5000, 20),
        ("logistic", 300, 1000, 8),
    ):
        yield "{}, {} x {}".format(*case), regression(*case)
    for model in (*nonsmooth_models.DEVELOPMENT, *field_models.FAMILIES, *linear_models.FAMILIES):
        given = {k: v for k, v in model(0).items() if k != "big_m"}
        yield model.__name__, {"variable" if k == "x" else k: v for k, v in given.items()}


def slices_of(keywords):
    """For each slice of one solve: the seconds, and the work that each place has charged."""
    slices, add_done = [], Work.add_done

    def noted(work, amount):
        frame = sys._getframe(1)
        while frame.f_code.co_filename.endswith("_work.py"):
            frame = frame.f_back
        now = time.perf_counter()
        if not slices or now > slices[-1][0] + SLICE:
            slices.append((now, Counter()))
        place = f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}"
        slices[-1][1][place] += amount / SECOND
        add_done(work, amount)

    with patch.object(Work, "add_done", noted), warnings.catch_warnings(action="ignore"):
        if keywords["objective"] is None:
            given = {k: v for k, v in keywords.items() if k not in ("objective", "sparsity")}
            grasp_cvx.sparsest(**given)
        else:
            grasp_cvx.solve(**keywords)
    ends = [began for began, _ in slices[1:]] + [time.perf_counter()]
    return [(end - began, charges) for (began, charges), end in zip(slices, ends, strict=True)]


if __name__ == "__main__":
    slices = []
    print_row("model", "work", "time over work", header=True)
    for name, keywords in all_models():
        own = slices_of(keywords)
        seconds, work = sum(s for s, _ in own), sum(charges.total() for _, charges in own)
        print_row(f"`{name}`", f"{work:.2g} s", f"{seconds / work:.2f}")
        slices += own

    totals = sum((charges for _, charges in slices), Counter())
    places = [place for place, work in totals.most_common() if work > 0.005 * totals.total()]
    table = np.array([[charges[place] for place in places] for _, charges in slices])
    factors = nnls(table, np.array([seconds for seconds, _ in slices]))[0]
    print()
    print_row("charged in", "share of all work", "factor", header=True)
    for place, factor in zip(places, factors, strict=True):
        print_row(f"`{place}`", f"{totals[place] / totals.total():.0%}", f"{factor:.2f}")
