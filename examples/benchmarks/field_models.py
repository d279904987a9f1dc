"""Sparse decisions from six fields, in their own units and on synthetic data.

A family takes a seed and returns the model as keywords. An objective of None asks for the fewest
nonzeros that meet the constraints.
"""

import itertools

import cvxpy as cp
import numpy as np
from scipy.linalg import expm


def rendezvous(seed):
    """Choose thruster pulses that fly a satellite past three inspection points and dock it on the
    least fuel. A valve cannot deliver less than 0.04 m/s."""
    rng = np.random.default_rng(seed)
    steps, seconds, rate = 80, 90.0, 1.13e-3  # The orbital rate is in rad/s.
    drift = np.eye(6, k=3)  # Clohessy-Wiltshire: radial, along-track and cross-track.
    drift[3, 0], drift[3, 4], drift[4, 3], drift[5, 2] = (
        3 * rate**2,
        2 * rate,
        -2 * rate,
        -(rate**2),
    )
    coast = expm(seconds * drift)
    kick = coast[:, 3:] @ np.hstack([np.eye(3), -np.eye(3)])
    start = np.r_[rng.normal([-200, -1500, 0], [50, 200, 150]), rng.normal(0, 0.1, 3)]
    points = rng.normal([[0, -700, 0], [0, -300, 0], [0, -100, 0]], [[120], [80], [30]])

    pulse = cp.Variable((steps, 6), nonneg=True)  # m/s
    state = cp.Variable((steps + 1, 6))  # m and m/s
    constraints = [
        state[0] == start,
        state[1:] == state[:-1] @ coast.T + pulse @ kick.T,
        cp.abs(state[[25, 45, 65], :3] - points) <= 20,
        state[:, 1] <= 0,  # Stay behind the target.
        state[-1] == 0,
        pulse <= 0.6,
    ]
    return dict(
        objective=cp.Minimize(cp.sum(pulse)),
        x=pulse,
        sparsity=10,
        constraints=constraints,
        min_nonzero=0.04,
    )


def beam_angles(seed):
    """Choose 5 of 30 radiotherapy beams and their beamlet weights, so that the tumour gets 60 to
    69 Gy and the organs beside it get little."""
    rng = np.random.default_rng(seed)
    grid = np.array(list(itertools.product(np.arange(-10.0, 11), repeat=2)))  # cm
    voxels = grid[np.linalg.norm(grid, axis=1) <= 10]
    tumour = np.linalg.norm(voxels / rng.uniform(2.5, 3.8, 2), axis=1) <= 1
    bearings = rng.uniform(0, 2 * np.pi, 3)
    centres = 5 * np.c_[np.cos(bearings), np.sin(bearings)]
    organs = (np.linalg.norm(voxels[:, None] - centres, axis=2).min(axis=1) <= 2.2) & ~tumour
    beams = []
    for angle in np.radians(np.arange(0, 360, 12)):
        along, across = (
            voxels @ [np.cos(angle), np.sin(angle)],
            voxels @ [-np.sin(angle), np.cos(angle)],
        )
        depth = along + np.sqrt(np.maximum(100 - across**2, 0))
        profile = np.maximum(1 - np.abs(across[:, None] - np.arange(-4, 5)) / 1.3, 0)
        beams.append(np.exp(-0.05 * depth)[:, None] * profile)
    deposit = np.hstack(beams)

    weight = cp.Variable(30 * 9, nonneg=True)
    target, spared = deposit[tumour] @ weight, deposit[organs] @ weight
    harm = cp.mean(spared) + 0.3 * cp.max(spared) + 0.5 * deposit.mean(axis=0) @ weight
    return dict(
        objective=cp.Minimize(harm),
        x=weight,
        sparsity=5,
        constraints=[target >= 60, target <= 69, weight <= 50],
        groups=np.repeat(np.arange(30), 9),
    )


def shift_patterns(seed):
    """Choose the fewest shift patterns that staff a call centre round the clock, paying for at
    most 8% more working time than the calls need."""
    rng = np.random.default_rng(seed)
    hour = np.arange(48) / 2
    peaks, heights = rng.normal([10, 15, 19.5], 0.6), rng.uniform(25, 60, 3)
    calls = 8 + np.exp(-0.5 * ((hour[:, None] - peaks) / 1.8) ** 2) @ heights
    needed = np.ceil(calls * rng.uniform(0.95, 1.05, 48))  # Agents in each half hour.
    patterns = []
    for length, breaks in [(8, []), (10, []), (13, [6]), (13, [7]), (17, [7]), (17, [9])]:
        day = (np.arange(48) < length).astype(float)
        day[breaks] = 0
        patterns += [np.roll(day, start) for start in range(48)]
    at_desk = np.array(patterns).T

    agents = cp.Variable(len(patterns), nonneg=True)  # Full-time equivalents.
    staffed = at_desk @ agents
    constraints = [staffed >= needed, cp.sum(staffed) <= 1.08 * needed.sum(), agents <= 40]
    return dict(objective=None, x=agents, sparsity=None, constraints=constraints)


def redispatch(seed):
    """Choose the 8 plants or loads that a grid operator calls to change their output, at the least
    cost of balancing energy and of overloaded lines."""
    rng, buses = np.random.default_rng(seed), 180
    place = rng.uniform(0, 400, (buses, 2))  # km
    distance = np.linalg.norm(place[:, None] - place, axis=2)
    links = {(j, i) for i in range(1, buses) for j in np.argsort(distance[i, :i])[:1]}
    links |= {tuple(sorted((i, j))) for i in range(buses) for j in np.argsort(distance[i])[1:4]}
    source, sink = np.array(sorted(links)).T
    incidence = np.eye(buses)[source] - np.eye(buses)[sink]
    susceptance = 4e5 / (10 + distance[source, sink])  # MW/rad
    flow_per_angle = susceptance[:, None] * incidence
    injection = rng.normal(0, 80, buses) + 0.1 * (place[:, 1] - 200)  # MW
    injection -= injection.mean()
    planned = flow_per_angle[:, 1:] @ np.linalg.solve(
        (incidence.T @ flow_per_angle)[1:, 1:], injection[1:]
    )
    rating = np.maximum(60, np.abs(planned) * rng.uniform(0.75, 1.8, len(planned)))
    room, up, down = rng.uniform([30, 50, 5], [150, 120, 40], (buses, 3)).T  # MW and EUR/MWh

    change, angle = cp.Variable(buses), cp.Variable(buses)
    flow = flow_per_angle @ angle
    cost = up @ cp.pos(change) + down @ cp.neg(change) + 400 * cp.sum(cp.pos(cp.abs(flow) - rating))
    constraints = [incidence.T @ flow == injection + change, angle[0] == 0, cp.abs(change) <= room]
    return dict(objective=cp.Minimize(cost), x=change, sparsity=8, constraints=constraints)


def _trial_settings(seed):
    """The quadratic model terms of 250 settings of four process factors, and the cost of a run."""
    rng = np.random.default_rng(seed)
    levels = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=4)))
    settings = levels[rng.choice(len(levels), 250, replace=False)]
    i, j = np.triu_indices(4)
    terms = np.c_[np.ones(250), settings, settings[:, i] * settings[:, j]]
    return terms, 100 + (settings + 1) @ rng.uniform(5, 30, 4)


def d_optimal_design(seed):
    """Choose 17 settings of a pilot plant and how often to run each, to learn the most about a
    quadratic response surface on a fixed budget."""
    terms, price = _trial_settings(seed)
    runs = cp.Variable(len(price), nonneg=True)
    information = terms.T @ cp.diag(runs) @ terms
    return dict(
        objective=cp.Minimize(-cp.log_det(information)),
        x=runs,
        sparsity=17,
        constraints=[price @ runs <= 20_000],
    )


def _array_responses(seed):
    """What 200 mirrored pairs of antennas pick up from the sidelobe region and from 3 jammers."""
    rng = np.random.default_rng(seed)
    grid = np.array(list(itertools.product(np.arange(10) + 0.5, np.arange(20) - 9.5)))
    place = 0.35 * grid + rng.uniform(-0.05, 0.05, grid.shape)  # Wavelengths.
    sky = np.array(list(itertools.product(np.linspace(0, 1, 16), np.linspace(-1, 1, 31))))
    off_axis = np.linalg.norm(sky, axis=1)
    sidelobes = sky[(off_axis >= 0.22) & (off_axis <= 1)]
    jammers = rng.uniform([0.25, -0.6], [0.7, 0.6], (3, 2))
    return np.cos(2 * np.pi * sidelobes @ place.T), np.cos(2 * np.pi * jammers @ place.T)


def thinned_array(seed):
    """Choose 24 antenna pairs and their weights for the least sidelobe and noise amplitude, with
    unit gain straight ahead and a null on each jammer."""
    sidelobes, jammers = _array_responses(seed)
    weight = cp.Variable(200)
    leakage = cp.norm(cp.hstack([sidelobes @ weight / np.sqrt(len(sidelobes)), 0.1 * weight]))
    constraints = [cp.sum(weight) == 1, jammers @ weight == 0]
    return dict(objective=cp.Minimize(leakage), x=weight, sparsity=24, constraints=constraints)


FAMILIES = [rendezvous, beam_angles, shift_patterns, redispatch, d_optimal_design, thinned_array]

# The least value known for "family/seed". "HiGHS" had the big-M form for 15 s, with M from the
# model's own bounds. Where this library holds the record, it was found at `effort=10`.
BEST_KNOWN = {
    # This library. HiGHS: 1.8246069 and 1.4168536.
    "rendezvous/0": 1.7823211,
    "rendezvous/1": 1.3248881,
    # HiGHS, proven optimal.
    "beam_angles/0": 37.338022,
    "beam_angles/1": 47.378584,
    # This library. HiGHS: 14 on both.
    "shift_patterns/0": 10,
    "shift_patterns/1": 10,
    # HiGHS, not proven.
    "redispatch/0": 20426.015,
    # This library. HiGHS: 28098.926.
    "redispatch/1": 26979.222,
    # About 300 restarts of an exchange search, with multiplicative weight updates. Not proven.
    "d_optimal_design/0": -57.929719,
    "d_optimal_design/1": -59.926471,
    # This library. About 100 restarts of an exchange search: 0.035224151 and 0.035242846.
    "thinned_array/0": 0.03374946,
    "thinned_array/1": 0.032397788,
}
