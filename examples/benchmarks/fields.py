"""The default search on the models of `field_models.py`, against their best known values."""

import time

from field_models import BEST_KNOWN, FAMILIES

import grasp_cvx


def solved(model):
    objective, x, sparsity = map(model.pop, ("objective", "x", "sparsity"))
    if objective is None:
        return grasp_cvx.sparsest(variable=x, **model)
    return grasp_cvx.solve(objective, x, sparsity=sparsity, **model)


if __name__ == "__main__":
    print("| model | seed 0 | seed 1 |\n|---|---|---|")
    for family in FAMILIES:
        cells = []
        for seed in (0, 1):
            model, best = family(seed), BEST_KNOWN[f"{family.__name__}/{seed}"]
            began = time.perf_counter()
            result = solved(model)
            excess = "no point" if result.x is None else f"{(result.value - best) / abs(best):+.1%}"
            cells.append(f"{excess}, {time.perf_counter() - began:.1f} s")
        print(f"| `{family.__name__}` | {' | '.join(cells)} |", flush=True)
