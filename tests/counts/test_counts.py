"""`is_nonzero` and `count_nonzero`, and booleans: each form, its result, and its status."""

import pickle
import time
from itertools import combinations, count, product

import cvxpy as cp
import numpy as np
import pytest
from helpers import best_subset, least_squares, market, normal, regression

from grasp_cvx import RestrictedProblem, count_nonzero, is_nonzero, solve, solve_path, sparsest
from grasp_cvx._api.user_problem import UserProblem

A, b = regression(30, 10, 4, rho=0.6)


@pytest.fixture
def x():
    return cp.Variable(10, name="x")


def loss(x):
    return cp.sum_squares(A @ x - b)


def best_of(allows):
    supports = (
        s for k in range(11) for s in combinations(range(10), k) if allows(np.array(s, int))
    )
    return min(np.sum((A @ least_squares(A, b, s) - b) ** 2) for s in supports)


@pytest.mark.parametrize("axis", [None, 0, 1, -1])
def test_values_are_numpys(axis):
    X = cp.Variable((3, 4))
    assert count_nonzero(X, axis).value is None
    X.value = np.array([[0, 1e-30, 0, 0], [0, 0, 0, 0], [5, -2, 0, 0]])
    expected = X.value != 0 if axis is None else np.any(X.value != 0, axis)
    assert np.array_equal(is_nonzero(X, axis).value, expected)
    assert np.array_equal(count_nonzero(X, axis).value, np.count_nonzero(X.value, axis))


def test_a_rounding_error_is_no_nonzero():
    w = cp.Variable(2, value=np.array([0.1 + 0.2, 1e-12]))
    assert is_nonzero(w - np.array([0.3, 0])).value.tolist() == [0, 1]


def test_cvxpys_own_solvers_refuse_a_count(x):
    with pytest.raises(cp.DCPError):
        cp.Problem(cp.Minimize(loss(x)), [count_nonzero(x) <= 3]).solve()


def test_a_count_takes_the_same_steps_as_the_keyword():
    (A, b), x, z = (
        regression(50, 120, 12, rho=0.8),
        cp.Variable(120),
        cp.Variable(120, boolean=True),
    )
    loss, box = cp.sum_squares(A @ x - b), cp.abs(x) <= 9
    by_keyword = solve(loss, sparsity=6, constraints=[box], effort=0.1)
    for rows in ([count_nonzero(x) <= 6, box], [cp.sum(z) <= 6, cp.abs(x) <= 9 * z]):
        result = solve(loss, constraints=rows, effort=0.1)
        assert [r.support.tolist() for r in result.history] == [
            r.support.tolist() for r in by_keyword.history
        ]


def test_slices_and_multiples_are_the_same_entries(x):
    rows = [count_nonzero(x[5:]) <= 1, count_nonzero(-2 * x[:5]) <= 2, count_nonzero(x) <= 9]
    result = solve(loss(x), constraints=rows)
    assert np.array_equal(result.x, x.value)
    assert result.value == pytest.approx(best_of(lambda s: sum(s >= 5) <= 1 and sum(s < 5) <= 2))


def test_several_expressions_are_shown_in_order_of_first_appearance():
    (_, covariance), held, w = market(6), np.array([0.5, 0.3, 0.2, 0, 0, 0]), cp.Variable(6)
    trades = count_nonzero(w - held)
    rows = [cp.sum(w) == 1, count_nonzero(w) <= 3, trades <= 2, w >= 0.05 * is_nonzero(w)]
    result = solve(cp.quad_form(w, covariance) + 0.01 * trades, constraints=rows)
    assert result.x == pytest.approx(np.append(w.value - held, w.value[:3]))
    assert trades.value == np.count_nonzero(result.x[:6]) == 2
    assert solve(
        cp.quad_form(w, covariance) + 0.01 * trades, constraints=rows, start=result
    ).x.any()


def test_a_repeated_entry_counts_twice(x):
    result = solve(loss(x), constraints=[count_nonzero(cp.hstack([x, 2 * x[:5]])) <= 4])
    assert np.array_equal(result.x, np.append(x.value, 2 * x.value[:5]))
    assert result.value == pytest.approx(best_of(lambda s: len(s) + sum(s < 5) <= 4))


@pytest.mark.parametrize("seed", range(4))
def test_a_budget_is_proven(x, seed):
    price = np.random.default_rng(seed).integers(1, 10, 10) / 10
    result = solve(loss(x), constraints=[price @ is_nonzero(x) <= 1.2], gap=0)
    assert result.status == "optimal"
    assert result.value == pytest.approx(best_of(lambda s: price[s].sum() <= 1.2 + 1e-9))


def test_a_budget_buys_cheap_copies():
    """Too many supports to try. Each true column has a copy at a tenth of its price."""
    B, x = normal(80, 100), cp.Variable(200)
    copies, price = np.hstack([B, B + 0.01 * normal(80, 100, seed=1)]), np.repeat([10, 1], 100)
    rows = [price @ is_nonzero(x) <= 12]
    result = solve(cp.sum_squares(copies @ x - B[:, :12].sum(axis=1)), constraints=rows, effort=0.2)
    assert result.support.tolist() == list(range(100, 112))


def test_rows_of_a_matrix_and_a_symmetric_one():
    X, target = cp.Variable((4, 3)), np.arange(12.0).reshape(4, 3)
    solve(cp.sum_squares(X - target), constraints=[cp.sum(is_nonzero(X, axis=1)) <= 2])
    assert is_nonzero(X, axis=1).value.tolist() == [0, 0, 1, 1]
    S, target = cp.Variable((3, 3), symmetric=True), np.array([[1, 5, 0], [5, 2, 1], [0, 1, 3]])
    result = solve(cp.sum_squares(S - target), constraints=[count_nonzero(S) <= 3])
    assert result.support.tolist() == [1, 3, 8]


@pytest.mark.parametrize("with_booleans", [False, True])
def test_complex_entries(with_booleans):
    u, target = cp.Variable(4, complex=True), np.array([1j, 3, 2 - 2j, 0.5])
    z = cp.Variable(4, boolean=True) if with_booleans else is_nonzero(u)
    rows = [cp.sum(z) <= 2, *[cp.abs(u) <= 10 * z] * with_booleans]
    assert solve(cp.sum_squares(u - target), constraints=rows).x == pytest.approx(
        target * [0, 1, 1, 0], abs=1e-5
    )


def test_a_count_alone_is_sparsest(x):
    rows = [cp.norm(A @ x - b) <= 0.5 * np.linalg.norm(b)]
    assert solve(count_nonzero(x), constraints=rows, gap=0).value == sparsest(rows, gap=0).value


def test_keywords_and_paths_add_to_the_counts(x):
    rows = [count_nonzero(x - 1) <= 9]  # one entry is 1
    path = solve_path(loss(x), sparsities=[1, 3], constraints=rows)
    for result, s in zip(path, [1, 3], strict=True):
        rests = (best_subset(np.delete(A, j, 1), b - A[:, j], s - 1) for j in range(10))
        assert result.value == pytest.approx(min(rests))
    assert solve(loss(x), sparsity=3, constraints=rows).value == pytest.approx(path[1].value)
    kept = solve(loss(x), sparsity=2, keep=[0], constraints=[count_nonzero(x[:5]) <= 1])
    assert kept.value == pytest.approx(best_of(lambda s: sum(s > 0) <= 2 and sum(s < 5) <= 1))


def test_exactly_five(x):
    rows = [count_nonzero(x) == 5, x >= 0.3 * is_nonzero(x)]
    result = solve(cp.sum_squares(x - np.array([2, 1, 0.2, 0.1, 0, *[-1] * 5])), constraints=rows)
    assert result.x == pytest.approx([2, 1, 0.3, 0.3, 0.3, 0, 0, 0, 0, 0], abs=1e-6)


def test_booleans_may_be_one_at_a_zero_entry(x):
    z, target = cp.Variable(10, boolean=True), np.array([2, 1, *[-1] * 8])
    rows = [x >= 0, x <= 5 * z, cp.sum(z) == 5, cp.sum(z[:4]) <= 2, z[9] == 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.sum(z)), rows)
    assert problem.solve(method="grasp") == pytest.approx(13)
    assert np.count_nonzero(x.value) == 2
    assert all(row.value() for row in rows)


def test_a_capacity_opens_a_whole_row():
    flow, z = cp.Variable((3, 4), nonneg=True), cp.Variable(3, boolean=True)
    cost = cp.sum(cp.multiply(normal(3, 4) ** 2, flow)) + np.array([1, 2, 3]) @ z
    rows = [cp.sum(flow, axis=0) == 1, cp.sum(flow, axis=1) <= cp.multiply([1.5, 3, 4], z)]
    problem = cp.Problem(cp.Minimize(cost), rows)
    optimum = problem.solve(solver="HIGHS")
    assert problem.solve(method="grasp", solver="GUROBI") == pytest.approx(optimum)
    assert problem.solver_stats.extra_stats.x.shape == (3, 4)


def status_of(objective, rows, **options):
    problem = cp.Problem(cp.Minimize(objective), rows)
    problem.solve(method="grasp", **options)
    assert problem.solver_stats.extra_stats.value == problem.value
    return problem.status


def test_the_statuses_are_cvxpys(x):
    assert status_of(loss(x), [count_nonzero(x) <= 3]) == cp.OPTIMAL
    wide = cp.Variable(200)
    hard = cp.sum_squares(normal(30, 200) @ wide - normal(30, seed=1)), [count_nonzero(wide) <= 6]
    assert status_of(*hard, effort=0.01) == cp.OPTIMAL_INACCURATE
    assert status_of(*hard, max_iter=1) == cp.USER_LIMIT
    with pytest.warns(UserWarning, match="unbounded"):
        assert status_of(cp.sum(x), [count_nonzero(x) <= 1]) == cp.UNBOUNDED
    with pytest.warns(UserWarning, match="was found"):
        status = status_of(0, [hard[0] <= 1e-6, hard[1][0]], effort=0.01)
    assert status == cp.INFEASIBLE_INACCURATE


@pytest.mark.parametrize(
    "rows",
    [
        lambda x, z: [x >= 1, count_nonzero(x) <= 3],
        lambda x, z: [count_nonzero(x) <= -1],
        lambda x, z: [cp.sum(x) == 1, x <= 0.2 * z, x >= 0, cp.sum(z) <= 4],
        lambda x, z: [cp.abs(x) <= z, cp.sum(z) == 11],
        lambda x, z: [cp.abs(x) <= z, cp.sum(z) == 4, cp.sum(z[:5]) <= 1, cp.sum(z[5:]) <= 2],
        lambda x, z: [x >= 2 * z, x <= z, cp.sum(z) >= 1],
    ],
)
def test_contradictory_counts_are_infeasible(x, rows):
    z = cp.Variable(10, boolean=True)
    with pytest.warns(UserWarning, match="proven|infeasible"):
        assert status_of(loss(x), rows(x, z)) == cp.INFEASIBLE
    assert x.value is z.value is None


def test_a_warm_start_takes_the_values_that_the_variables_hold():
    A, x = normal(30, 300), cp.Variable(300)
    truth = np.isin(np.arange(300), np.arange(14) * 20) * 1.0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ (x - truth))), [count_nonzero(x) <= 14])
    assert problem.solve(method="grasp", effort=0.01, warm_start=True) > 1e-3
    x.value = truth
    assert problem.solve(method="grasp", effort=0.01, warm_start=True) < 1e-12


def test_parameters_and_pickles(x):
    most = cp.Parameter(value=2)
    problem = cp.Problem(cp.Minimize(loss(x)), [count_nonzero(x) <= most])
    assert problem.solve(method="grasp") == pytest.approx(best_subset(A, b, 2))
    most.value = 3
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.solve(method="grasp") == pytest.approx(best_subset(A, b, 3))


REFUSED = {
    "nonlinearly": lambda x, z: [cp.multiply(x, z) == x],
    "outside CVXPY's rules": lambda x, z: [cp.square(cp.sum(z) + x[0]) >= 4],
    "entries that it does not count": lambda x, z: [cp.abs(x[:5]) <= is_nonzero(x[5:])],
    "tiny entry": lambda x, z: [count_nonzero(x) == 3],
    "gains from a count": lambda x, z: [cp.square(count_nonzero(x) - 3) <= 1],
    "minimum size of either sign": lambda x, z: [cp.abs(x) <= z[0], cp.abs(x) >= 0.1 * z[0]],
    "solver='SCIP'": lambda x, z: [cp.abs(x) <= z + cp.Variable(integer=True)],
    "NaN": lambda x, z: [np.full(10, np.nan) @ is_nonzero(x) <= 2],
}


@pytest.mark.parametrize("words", REFUSED)
def test_another_form_is_refused_and_changes_nothing(x, words):
    z, x.value = cp.Variable(10, boolean=True), np.ones(10)
    with pytest.raises(ValueError, match=words) as error:
        solve(loss(x), constraints=REFUSED[words](x, z))
    assert len(str(error.value)) < 350
    assert (x.value.sum(), z.value) == (10, None)


def test_other_refusals(x):
    with pytest.raises(ValueError, match=r"objective .* rewards a count"):
        solve(loss(x) - count_nonzero(x))
    with pytest.raises(ValueError, match="'integer'"):
        solve(
            loss(x), constraints=[cp.abs(x) <= cp.Variable(10, integer=True), count_nonzero(x) <= 2]
        )
    with pytest.raises(ValueError, match="Leave the abs out"):
        is_nonzero(cp.abs(x))
    with pytest.raises(ValueError, match="axis"):
        is_nonzero(x, axis=1)
    with pytest.raises(ValueError, match="Counts are for"):
        RestrictedProblem(loss(x), constraints=[count_nonzero(x) <= 2])
    with pytest.raises(ValueError, match="default variant"):
        solve(loss(x) + count_nonzero(x), variant="standard")


def test_an_entry_that_is_worked_out_from_another_is_exactly_zero():
    x, held = cp.Variable(5), np.array([0.2, 0, 0.3, 0, 0.5])
    cost = cp.sum_squares(x - np.array([3, -2, 1, 0.5, -4])) + count_nonzero(x - held)
    assert solve(cost, constraints=[count_nonzero(x) <= 2]).value == pytest.approx(cost.value)
    assert np.count_nonzero(x.value) == 2


@pytest.mark.skipif(cp.__version__.startswith("1.6"), reason="a variable has one attribute there")
def test_the_attributes_of_a_boolean_hold_or_are_refused():
    X, target = cp.Variable((3, 3)), np.array([[0, 5, 4], [0, 0, 0], [0, 0, 0]])
    Z, error = cp.Variable((3, 3), boolean=True, symmetric=True), cp.sum_squares(X - target)
    assert solve(error, constraints=[cp.abs(X) <= 9 * Z, cp.sum(Z) <= 2]).value == pytest.approx(16)
    assert np.flatnonzero(Z.value).tolist() == [1, 3]
    with pytest.raises(ValueError, match="bounds or a pattern"):
        solve(error, constraints=[cp.abs(X) <= 9 * cp.Variable((3, 3), boolean=True, diag=True)])
    with pytest.raises(ValueError, match="boolean=True for a switch"):
        solve(error, constraints=[cp.abs(X) <= 9 * cp.Variable((3, 3), integer=True)])


def test_one_link_may_give_another_its_sign():
    X, Z, r = cp.Variable((3, 2)), cp.Variable((3, 2), boolean=True), cp.Variable(3, boolean=True)
    rows = [cp.sum(X, axis=1) <= 4 * r, X >= 0.5 * Z, X <= 3 * Z, cp.sum(r) <= 1]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(normal(3, 2) + 1, X))), rows)
    assert problem.solve(method="grasp") == pytest.approx(problem.solve(solver="HIGHS"))


def test_a_count_may_stand_beside_an_inner_problem_but_not_in_it():
    x, y = cp.Variable(3), cp.Variable(3)
    error, limit = cp.sum_squares(x - np.array([2, -3, 0.4])), [count_nonzero(x) <= 2]

    def least_norm_above(floor):
        inner = cp.Problem(cp.Minimize(cp.norm1(y)), [y >= floor])
        return cp.transforms.partial_optimize.partial_optimize(inner, opt_vars=[y])

    assert solve(error + least_norm_above(x), constraints=limit).value == pytest.approx(1.91)
    with pytest.raises(ValueError, match="nonlinearly"):
        solve(error + least_norm_above(is_nonzero(x)), constraints=limit)
    with pytest.raises(ValueError, match="nonlinearly"):
        solve(error + cp.transforms.indicator(limit))


def by_enumeration(allows, cost, target):
    """The least `sum_squares(x - target) + cost @ z`, over the allowed booleans."""
    patterns = map(np.array, product([0, 1], repeat=len(target)))
    return min((1 - z) @ target**2 + cost @ z for z in patterns if allows(z))


@pytest.mark.parametrize(
    "rows",
    [
        lambda z: [sum(z) >= 2, 0.1 * sum(z) <= 0.3],
        lambda z: [0.7 * sum(z) >= 2.1],
        lambda z: [0.1 * sum(1 - z) >= 0.6],
        lambda z: [sum(z[3:]) >= 2, sum(z) <= 3],
        lambda z: [np.array([250_000, 4, 0.02, 5, 5, 5]) @ z <= 250_004.02, z[0] >= 1],
        lambda z: [np.array([250_000, 4, 0.02, 1, 1, 1]) @ (1 - z) >= 250_003],
        lambda z: [np.array([1e13, 1, 1, 1, 1, 1]) @ z <= 1.5],
    ],
)
@pytest.mark.parametrize("cost", [0, 6])
def test_limits_that_are_met_exactly(rows, cost):
    x, z, target = (
        cp.Variable(6),
        cp.Variable(6, boolean=True),
        np.array([3, -2, 2.5, 1, 0.5, -0.2]),
    )

    def allows(pattern):
        return all(row.value(1e-9) for row in rows(cp.Constant(pattern)))

    objective = cp.sum_squares(x - target) + cost * cp.sum(z)
    result = solve(objective, constraints=[cp.abs(x) <= 9 * z, *rows(z)], gap=0)
    assert result.value == pytest.approx(by_enumeration(allows, np.full(6, cost), target))
    assert result.x == pytest.approx(x.value)


@pytest.mark.parametrize("link", [lambda X: cp.norm(X, axis=1), lambda X: cp.sum(X**2, axis=1)])
def test_a_big_m_of_zero(link):
    X, z = cp.Variable((3, 2)), cp.Variable(3, boolean=True)
    rows = [link(X) <= cp.multiply([99, 0, 99], z), cp.sum(z) <= 1]
    result = solve(cp.sum_squares(X - [[1], [5], [2]] * np.ones(2)), constraints=rows, gap=0)
    assert (result.status, result.value) == ("optimal", pytest.approx(52))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "counts",
    [
        lambda w, held: [count_nonzero(w) <= 20, count_nonzero(w - 4 * held) <= 11],
        lambda w, held: [count_nonzero(w) <= 6, count_nonzero(w - held) <= 6],
        lambda w, held: [count_nonzero(w) <= 3, count_nonzero(w - held) <= 20],
        lambda w, held: [count_nonzero(w) <= 5, count_nonzero(w) >= 6],
    ],
)
def test_counts_that_clash_are_proven_in_either_order(counts, order):
    w, held = cp.Variable(30), (np.arange(30) < 12) / 12
    rows = [cp.sum(w) == 1, w <= 0.3, *counts(w, held)[::order], w >= 0.01 * is_nonzero(w)]
    with pytest.warns(UserWarning, match="proven"):
        assert status_of(cp.sum_squares(w), rows, effort=0.1) == cp.INFEASIBLE


@pytest.mark.parametrize("axis", [np.int64(1), -1])
def test_any_spelling_of_an_axis(axis):
    X, target = cp.Variable((3, 4)), np.arange(12.0).reshape(3, 4)
    rows = [np.array([1, 2, 3]) @ is_nonzero(X, axis) <= 3, count_nonzero(X, axis) <= 1]
    assert solve(cp.sum_squares(X - target), constraints=rows).support.tolist() == [11]


def test_a_complex_constant_is_counted(x):
    mask = is_nonzero(np.array([1j, 0, 0, 2, *[0] * 6]))
    assert solve(loss(x), sparsity=2, constraints=[cp.abs(x) <= 9 * mask]).support.tolist() == [
        0,
        3,
    ]


def test_reading_booleans_heeds_the_time_limit(x, monkeypatch):
    """On a clock that ticks when it is read."""
    z, ticks, x.value = cp.Variable(10, boolean=True), count(), np.ones(10)
    monkeypatch.setattr(time, "perf_counter", lambda: 0.1 * next(ticks))
    with pytest.warns(UserWarning, match="still being read"):
        solve(loss(x), constraints=[cp.abs(x) <= z, cp.sum(z) <= 2], time_limit=0)
    assert next(ticks) < 12
    assert x.value is None


def test_a_lower_count_holds_a_boolean_that_a_bound_forces_on(x):
    z = cp.Variable(10, boolean=True)
    rows = [cp.abs(x) <= 9 * z, x[0] >= 1, np.arange(1, 11) @ z >= 2]
    assert solve(cp.sum_squares(x) + cp.sum(z), constraints=rows).value == pytest.approx(3)


TARGET = np.array([3, -2, 2.5, 1, 0.5, -0.2])


@pytest.mark.parametrize(
    "rows",
    [
        lambda z, y: [cp.square(cp.sum(z)) <= 5],
        lambda z, y: [y + 0.4 * cp.sum(z) <= 1, y >= 0],
        lambda z, y: [z[0] + z[2] <= y + 1, cp.abs(y) <= 5 * (1 - z[1])],
    ],
)
def test_a_count_stands_wherever_a_one_cannot_help(rows):
    x = cp.Variable(6)

    def allows(pattern):
        return cp.Problem(cp.Minimize(0), rows(cp.Constant(pattern), cp.Variable())).solve() == 0

    result = solve(cp.sum_squares(x - TARGET), constraints=rows(is_nonzero(x), cp.Variable()))
    assert result.value == pytest.approx(by_enumeration(allows, np.zeros(6), TARGET))


def test_a_count_with_a_minimum_size_stands_anywhere():
    x = cp.Variable(6)
    z = is_nonzero(x)
    objective = cp.sum_squares(x - TARGET) + cp.square(cp.sum(z) - 4) - 3 * z[5]
    result = solve(objective, constraints=[cp.abs(x) >= 1.5 * z, z[0] <= z[4]], gap=0)
    on = np.maximum(1.5 - np.abs(TARGET), 0) ** 2
    patterns = (np.array(z) for z in product([0, 1], repeat=6) if z[0] <= z[4])
    values = (z @ on + (1 - z) @ TARGET**2 + (z.sum() - 4) ** 2 - 3 * z[5] for z in patterns)
    assert (result.status, result.value) == ("optimal", pytest.approx(min(values)))


def test_a_link_to_the_negation_takes_the_same_steps():
    (A, b), x, z = (
        regression(50, 120, 12, rho=0.8),
        cp.Variable(120),
        cp.Variable(120, boolean=True),
    )
    forms = [cp.sum(z) <= 6, cp.abs(x) <= 9 * z], [cp.sum(z) >= 114, cp.abs(x) <= 9 * (1 - z)]
    one, other = (solve(cp.sum_squares(A @ x - b), constraints=c, effort=0.1) for c in forms)
    assert [r.value for r in one.history] == [r.value for r in other.history]
    assert np.array_equal(z.value == 0, x.value != 0)


@pytest.mark.parametrize("part", [cp.real, lambda u: u[:2]])
def test_a_part_of_a_complex_variable_is_switched(part):
    u, target = cp.Variable(3, complex=True), np.array([2 + 1j, 1 + 3j, 0.5j])
    z = cp.Variable(part(u).size, boolean=True)
    rows = [cp.abs(part(u)) <= 9 * z, cp.sum(z) <= 1]
    assert solve(cp.sum_squares(u - target), constraints=rows).value == pytest.approx(
        1 if z.size == 3 else 5
    )


def test_the_last_check_sees_past_a_big_m(x):
    z = cp.Variable(10, boolean=True, value=np.ones(10))
    x.value = np.full(10, 0.01)
    problem = UserProblem(cp.Minimize(0), [x + 1e9 * z <= 1e9])
    assert problem.worst_violation().is_broken


@pytest.mark.parametrize("M", [1e6, 1e9])
def test_a_big_m_that_stays_in_the_tight_row(M):
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable(boolean=True)
    result = solve(y, constraints=[y >= x - 1 - M * z, x >= M * z], gap=0)
    assert (result.value, result.bound) == pytest.approx((-1, -1), abs=1e-5)


def test_a_boolean_may_stand_in_a_support_function():
    y, z = cp.Variable(3), cp.Variable(3, boolean=True)
    norm1 = cp.transforms.suppfunc(y, [cp.abs(y) <= 1])
    result = solve(norm1(z - np.array([0.9, 0.2, 0.7])), constraints=[cp.sum(z) <= 1])
    assert (z.value.tolist(), result.value) == ([1, 0, 0], pytest.approx(1, abs=1e-5))


def test_booleans_are_counted_too():
    z, target = cp.Variable(6, boolean=True), np.array([1, 0.9, 0.2, 0.7, 0.1, 0.6])
    result = solve(cp.sum_squares(z - target), constraints=[count_nonzero(cp.diff(z)) <= 1])
    assert (z.value.tolist(), result.gap) == ([1, 1, 0, 0, 0, 0], 0)
    x = cp.Variable(6)
    solve(cp.sum_squares(x - target), constraints=[cp.sum(~is_nonzero(x)) >= 4])
    assert np.flatnonzero(x.value).tolist() == [0, 1]
