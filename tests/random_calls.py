"""Random calls: a model of `random_models.py`, an entry point, its options, and a time to stop."""

from dataclasses import dataclass, replace
from itertools import count

import cvxpy as cp
import numpy as np
from helpers import plain
from random_models import RandomModel, draw_under_rules, with_large_term

from grasp_cvx import is_nonzero

ENTRY_POINTS = "solve", "method", "solve_path", "sparsest", "solve", "solve"
STOPS = None, "callback", None, "time_limit", "max_iter", None, "ctrl_c"
PLAIN_SEEDS = 48  # the first ones have no large terms, and write their limits in whole numbers
PAPERS_VARIANTS = "standard", "debiased", "gradient", "forward"


@dataclass
class RandomCall:
    entry_point: str
    model: RandomModel
    write: object  # the model's spelling
    factor: float  # the objective's unit
    keywords: dict  # all the arguments
    stop: str | None
    moment: int  # when it stops: after about so many fits or iterations

    @property
    def holds_counts(self):
        return self.entry_point in ("solve", "method") and "sparsity" not in self.keywords


def draw_call(seed):
    rng = np.random.default_rng([3, seed])
    entry_point, stop = ENTRY_POINTS[seed % len(ENTRY_POINTS)], STOPS[seed % len(STOPS)]
    model = _model(seed, entry_point, rng)
    if seed >= PLAIN_SEEDS and seed % 3 == 0 and entry_point != "sparsest":
        model = with_large_term(model)
    write, loss, keywords = model.write(is_odd=True)
    factor, moment = (1.0 if entry_point == "sparsest" else write.unit()), int(rng.integers(1, 12))
    keywords |= {"objective": factor * loss, "variable": write.sparse}
    if "nonzero_cost" in keywords:
        keywords["nonzero_cost"] = factor * keywords["nonzero_cost"]
    keywords |= _options(rng, model, write) | _stop(stop, moment)
    if entry_point in ("solve", "method") and seed % 5 < 2:
        _write_rules_in_problem(keywords, model, write, with_booleans=seed % 5 == 1)
    if entry_point == "method" and seed % 4 == 1:
        keywords["warm_start"] = True
    if entry_point == "solve_path":
        keywords["sparsities"] = [keywords.pop("sparsity"), 1, 2]
    if entry_point == "sparsest":
        keywords = {k: v for k, v in keywords.items() if k not in ("objective", "sparsity", "step")}
    return RandomCall(entry_point, model, write, factor, keywords, stop, moment)


def _write_rules_in_problem(keywords, model, write, with_booleans):
    """In place of the keywords. Booleans come in a loop, with a big-M far beyond any optimum."""
    if "keep" in keywords or ("min_nonzero" in keywords and "variant" in keywords):
        return
    x, labels, rows = write.sparse, model.labels, list(keywords["constraints"])
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    if with_booleans:
        z = cp.Variable(len(members), boolean=True)
        for g, own in enumerate(members):
            rows.append(cp.abs(x[own]) <= 1e4 * write.sparse_units[own] * z[g])
    elif "groups" in keywords:
        z = cp.hstack([is_nonzero(x[own], axis=0) for own in members])
    else:
        z = is_nonzero(x)
    keywords.pop("groups", None)
    weight = 1 if model.seed < PLAIN_SEEDS else 0.1  # 3 * 0.1 is above 0.3
    if (sparsity := keywords.pop("sparsity")) is not None:
        rows.append(weight * cp.sum(z) <= round(weight * sparsity, 1))
    for where, most in keywords.pop("limits", []):
        rows.append(weight * cp.sum(z[np.unique(labels[where])]) <= round(weight * most, 1))
    if "min_nonzero" in keywords:
        rows.append(cp.abs(x) >= cp.multiply(keywords.pop("min_nonzero"), z))
    if "nonzero_cost" in keywords:
        costs = np.broadcast_to(keywords.pop("nonzero_cost"), model.entries)
        keywords["objective"] += np.array([costs[own[0]] for own in members]) @ z
    keywords["constraints"] = rows


def _model(seed, entry_point, rng):
    may_cost = entry_point in ("solve", "method")
    if entry_point != "sparsest":
        return draw_under_rules(seed, may_cost, needs_sparsity=entry_point == "solve_path")
    attempts = (draw_under_rules(seed + 1000 * k, may_cost) for k in count())
    model = next(model for model in attempts if model.sparsity is None)
    write, loss, _ = model.write(is_odd=False)
    least = plain(cp.Minimize(loss), write.constraints)
    return replace(model, loss_limit=min(least, 1e3) + rng.uniform(0.05, 1))


def _options(rng, model, write):
    options = {"effort": rng.choice([0.01, 0.2, 1.0]), "verbose": rng.random() < 0.2}
    if rng.random() < 0.6:
        options["gap"] = rng.choice([0, 1e-4, 1e-4, 0.05])
    if rng.random() < 0.25:
        options["start"] = rng.standard_normal(model.entries) * write.sparse_units
    if rng.random() < 0.12:
        options |= {"solver": "CLARABEL", "solver_options": {"max_iter": 150}}
    if rng.random() < 0.5 and not model.rules.keys() & {"min_nonzero", "nonzero_cost"}:
        options |= {"variant": str(rng.choice(PAPERS_VARIANTS)), "effort": 1.0}
    if options.get("variant") == "gradient":
        options["step"] = None if rng.random() < 0.3 else 1e-3
    if rng.random() < 0.5:
        options["seed"] = int(rng.integers(1000))
    return options


def _stop(stop, moment):
    calls = count(1)
    return {
        "callback": {"callback": lambda record: next(calls) >= moment // 3},
        "time_limit": {"time_limit": moment / 100},  # on a clock that ticks when it is read
        "max_iter": {"max_iter": 1 + moment // 6},
    }.get(stop, {})
