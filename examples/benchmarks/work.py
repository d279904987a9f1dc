"""Compare the count of work with the clock, and refit the counts' coefficients.

The benchmarks' models are solved, and the time between two charges goes to the place in the source
that paid for it. Each place's formula should then be multiplied by its time over its work.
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
from models import expression, make_data, print_row

import grasp_cvx
from grasp_cvx._work import SECOND, Work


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


def measured(keywords):
    """The seconds and the work of one solve, by place."""
    seconds, charged, add_done = Counter(), Counter(), Work.add_done
    last = ["", time.perf_counter()]  # the place that has paid in advance, and when

    def noted(work, amount):
        frame = sys._getframe(1)
        is_in_advance = frame.f_code.co_name == "add"
        while frame.f_code.co_filename.endswith("_work.py"):
            frame = frame.f_back
        place = f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}"
        now = time.perf_counter()
        seconds[last[0] if is_in_advance else place] += now - last[1]
        charged[place] += amount / SECOND
        last[:] = place, now
        add_done(work, amount)

    with patch.object(Work, "add_done", noted), warnings.catch_warnings(action="ignore"):
        if keywords["objective"] is None:
            given = {k: v for k, v in keywords.items() if k not in ("objective", "sparsity")}
            grasp_cvx.sparsest(**given)
        else:
            grasp_cvx.solve(**keywords)
    del seconds[""]  # reading the model
    return seconds, charged


if __name__ == "__main__":
    all_seconds, all_charged = Counter(), Counter()
    print_row("model", "work", "time over work", header=True)
    for name, keywords in all_models():
        seconds, charged = measured(keywords)
        work = charged.total()
        print_row(f"`{name}`", f"{work:.2g} s", f"{seconds.total() / work:.2f}")
        all_seconds += seconds
        all_charged += charged

    print()
    print_row("charged in", "share of all work", "factor", header=True)
    for place, work in all_charged.most_common(15):
        share = work / all_charged.total()
        print_row(f"`{place}`", f"{share:.0%}", f"{all_seconds[place] / work:.2f}")
