"""Sparse models with nonsmooth objectives from twelve fields, each in its own units.

The models are synthetic and were written by a language model. Each takes a seed and returns
keywords for `grasp_cvx.solve`. Tune on `DEVELOPMENT` only, so that `HELD_BACK` stays a fair test.
"""

import cvxpy as cp
import numpy as np


def _effects(rng, size, count):
    """`count` effects of either sign and similar size, at random among `size` entries."""
    effects = np.zeros(size)
    sizes = rng.choice([-1, 1], count) * rng.uniform(0.5, 1.5, count)
    effects[rng.choice(size, count, replace=False)] = sizes
    return effects


def _bells(points, centres, width):
    """A Gaussian bell over the points for each centre, as columns."""
    return np.exp(-0.5 * ((points[:, None] - centres) / width) ** 2)


def seismic_reflectors(seed):
    """Choose 20 reflectors that explain a seismic trace, in l1 because of noise bursts."""
    rng = np.random.default_rng(seed)
    delay = 0.002 * np.arange(400)[:, None] - np.linspace(0, 0.8, 1200)  # s
    phase = (np.pi * 30 * delay) ** 2
    wavelets = np.where(phase < 16, (1 - 2 * phase) * np.exp(-phase), 0)  # Ricker, 30 Hz.
    trace = wavelets @ (0.1 * _effects(rng, 1200, 55)) + 0.005 * rng.standard_t(2, 400)
    reflectivity = cp.Variable(1200)
    misfit = cp.norm1(wavelets @ reflectivity - trace)
    return dict(objective=cp.Minimize(misfit), variable=reflectivity, sparsity=20)


def flood_quantile(seed):
    """Choose 12 pairs of a rain gauge and a lag that predict a river's 90% flow quantile."""
    rng = np.random.default_rng(seed)
    storms = rng.gamma(0.4, 12, (505, 14)) @ _bells(np.arange(14), rng.uniform(0, 13, 60), 1.5)
    gauges = storms * rng.lognormal(-1.3, 0.25, storms.shape)  # mm a day
    rain = np.hstack([gauges[5 - lag : 505 - lag] for lag in range(6)])
    runoff = np.abs(_effects(rng, 360, 70)) * np.repeat(0.7 ** np.arange(6), 60)
    flow = (40 + rain @ runoff) * rng.lognormal(0, 0.08, 500)  # m^3/s
    response, base = cp.Variable(360, nonneg=True), cp.Variable()
    under, over = cp.Variable(500, nonneg=True), cp.Variable(500, nonneg=True)
    loss = cp.Minimize(0.9 * cp.sum(under) + 0.1 * cp.sum(over))
    constraints = [base + rain @ response + under - over == flow]
    return dict(objective=loss, variable=response, sparsity=12, constraints=constraints)


def customer_churn(seed):
    """Choose 15 overlapping usage metrics that tell which customers leave, by the hinge loss."""
    rng = np.random.default_rng(seed)
    habits = rng.normal(size=(600, 50)) + 0.6 * rng.normal(size=(600, 1))
    metrics = np.repeat(habits, 10, axis=1) + 0.4 * rng.normal(size=(600, 500))
    leaves = np.sign(metrics @ _effects(rng, 500, 45) + rng.logistic(-2, 1.5, 600))
    metrics *= rng.lognormal(0, 1, 500)  # Each has its own unit.
    weight, offset = cp.Variable(500), cp.Variable()
    hinge = cp.mean(cp.pos(1 - cp.multiply(leaves, metrics @ weight + offset)))
    return dict(objective=cp.Minimize(hinge), variable=weight, sparsity=15)


def infrared_assay(seed):
    """Choose 10 wavelengths that give a tablet's dose, forgiving 0.5 mg and with a ridge."""
    rng = np.random.default_rng(seed)
    bands = _bells(np.linspace(1100, 2500, 2000), rng.uniform(1100, 2500, 90), 35)  # nm
    spectra = bands @ rng.gamma(0.3, 1, (90, 24))
    amounts = rng.lognormal(3.5, 0.3, (150, 24))  # mg; the first is the drug.
    absorbance = 4e-4 * amounts @ spectra.T + rng.normal(0, 5e-4, (150, 2000))
    dose = amounts[:, 0] + rng.laplace(0, 0.4, 150)
    slope, blank = cp.Variable(2000), cp.Variable()
    excess = cp.maximum(cp.abs(absorbance @ slope + blank - dose) - 0.5, 0)
    loss = cp.sum(excess) + 2e-5 * cp.sum_squares(slope)
    return dict(objective=cp.Minimize(loss), variable=slope, sparsity=10)


def solar_simulator(seed):
    """Choose 14 LED types whose mix matches sunlight with the least worst relative error."""
    rng = np.random.default_rng(seed)
    wavelength = np.linspace(400, 1000, 241)  # nm
    sun = 8 * (1000 / wavelength) ** 5 / np.expm1(2490 / wavelength)  # W/m^2 per nm
    sun *= 1 - _bells(wavelength, np.array([690, 760, 820, 940]), 14) @ rng.uniform(0.05, 0.3, 4)
    leds = _bells(wavelength, rng.uniform(385, 1015, 600), rng.uniform(8, 26, 600))
    drive, error = cp.Variable(600), cp.Variable()
    light = leds @ drive
    constraints = [light <= (1 + error) * sun, light >= (1 - error) * sun, drive >= 0]
    return dict(objective=cp.Minimize(error), variable=drive, sparsity=14, constraints=constraints)


def magnet_shims(seed):
    """Choose 18 pockets for iron, 2 to 60 g each, that level the field of an MRI magnet."""
    rng = np.random.default_rng(seed)
    probes = rng.normal(size=(300, 3))
    probes *= 0.2 / np.linalg.norm(probes, axis=1, keepdims=True)  # m
    angle, height = np.meshgrid(np.radians(np.arange(0, 360, 15)), np.linspace(-0.4, 0.4, 20))
    pockets = np.c_[0.36 * np.cos(angle.ravel()), 0.36 * np.sin(angle.ravel()), height.ravel()]
    apart = probes[:, None] - pockets
    distance = np.linalg.norm(apart, axis=2)
    dipoles = 0.015 * (3 * (apart[..., 2] / distance) ** 2 - 1) / distance**3  # ppm per gram
    flaw = dipoles @ (-15 * np.abs(_effects(rng, 480, 70))) + rng.normal(0, 0.3, 300)
    iron = cp.Variable(480, nonneg=True)
    field = flaw + dipoles @ iron
    spread = cp.Minimize(cp.max(field) - cp.min(field))
    return dict(
        objective=spread, variable=iron, sparsity=18, constraints=[iron <= 60], min_nonzero=2
    )


def reinsurance_book(seed):
    """Choose 12 treaties to share a premium target, for the least mean claims in the worst 5%."""
    rng = np.random.default_rng(seed)
    perils = rng.lognormal(0, 0.7, (600, 30)) * rng.lognormal(0, 0.25, (600, 1))
    damage = perils @ rng.dirichlet(np.full(30, 0.06), 300).T * rng.lognormal(0, 0.2, (600, 300))
    claims = np.clip(damage - rng.uniform(0.6, 1.6, 300), 0, rng.uniform(2, 6, 300))
    ratio = claims / (claims.mean(axis=0) * rng.uniform(1.3, 1.6, 300))  # Per unit of premium.
    premium, threshold, tail = cp.Variable(300), cp.Variable(), cp.Variable(600)
    constraints = [tail >= ratio @ premium - threshold, tail >= 0]
    constraints += [cp.sum(premium) == 5000, premium >= 0, premium <= 1000]  # $1,000s
    cvar = cp.Minimize(threshold + cp.sum(tail) / (0.05 * 600))
    return dict(objective=cvar, variable=premium, sparsity=12, constraints=constraints)


def shaped_beam(seed):
    """Choose 16 antenna positions and complex feeds for the least worst error in a beam's shape."""
    rng = np.random.default_rng(seed)
    position = np.sort(rng.uniform(-9, 9, 200))  # Wavelengths.
    sine, centre = np.linspace(-1, 1, 240), rng.uniform(-0.3, 0.3)
    sine = sine[np.abs(np.abs(sine - centre) - 0.3) > 0.035]  # The beam's edges are free.
    wanted = (np.abs(sine - centre) < 0.3) * 10 ** (-0.6 * (sine - centre + 0.3))
    steering = np.exp(2j * np.pi * np.outer(sine, position))
    feed = cp.Variable(200, complex=True)
    worst = cp.max(cp.abs(steering @ feed - wanted))
    return dict(objective=cp.Minimize(worst), variable=feed, sparsity=16)


def ground_motion(seed):
    """Choose 8 buried point forces that explain GNSS motions, by the summed lengths of misfits."""
    rng = np.random.default_rng(seed)
    stations = np.c_[rng.uniform(-30, 30, (90, 2)), np.zeros(90)]  # km
    apart = stations[:, None] - rng.uniform([-28, -28, -10], [28, 28, -3], (250, 3))
    distance = np.linalg.norm(apart, axis=2)[..., None, None]
    kelvin = 2 * np.eye(3) / distance + apart[..., None] * apart[..., None, :] / distance**3
    green = kelvin.transpose(0, 2, 1, 3).reshape(270, 750)
    actual = np.repeat(_effects(rng, 250, 24), 3) * rng.normal(0, 20, 750)
    motion = (green @ actual + 0.4 * rng.standard_t(3, 270)).reshape(90, 3)  # mm
    force = cp.Variable(750)
    misfit = cp.sum(cp.norm(cp.reshape(green @ force, (90, 3), order="C") - motion, 2, axis=1))
    groups = np.repeat(np.arange(250), 3)
    return dict(objective=cp.Minimize(misfit), variable=force, sparsity=8, groups=groups)


def feeder_batteries(seed):
    """Choose 9 buses to share 3 MW of batteries, so that a feeder's worst voltage drop is least."""
    rng = np.random.default_rng(seed)
    path = np.eye(400)  # The lines between each bus and the substation.
    for bus in range(1, 400):
        path[bus] += path[rng.integers(bus // 3, bus)]
    resistance = rng.uniform(0.3, 1.2, 400) / np.sqrt(path.sum(axis=0))  # Ohms; trunks are thick.
    drop = (path * resistance) @ path.T / 11  # Volts per kW, at 11 kV.
    load = rng.lognormal(3, 0.8, 400)  # kW
    output = cp.Variable(400, bounds=[0, 600])
    worst = cp.Minimize(cp.max(drop @ (load - output)))
    constraints = [cp.sum(output) <= 3000]
    return dict(objective=worst, variable=output, sparsity=9, constraints=constraints)


def gear_ripple(seed):
    """Choose 24 harmonics that cancel a robot joint's ripple, judged by its 25 largest errors."""
    rng = np.random.default_rng(seed)
    angle = np.outer(rng.uniform(-1.5, 1.5, 350), np.arange(1, 451) / 4)  # rad
    harmonics = np.hstack([np.sin(angle), np.cos(angle)])
    ripple = harmonics @ (4e-5 * _effects(rng, 900, 70)) + rng.normal(0, 2e-5, 350)  # rad
    amplitude = cp.Variable(900)
    largest = cp.sum_largest(cp.abs(ripple - harmonics @ amplitude), 25)
    return dict(objective=cp.Minimize(largest / 25), variable=amplitude, sparsity=24)


def ration_plan(seed):
    """Choose 10 foods, at most 2 of a kind, that least miss a week's 63 nutrient targets."""
    rng = np.random.default_rng(seed)
    kind = np.repeat(np.arange(16), 50)
    content = rng.gamma(0.6, 1, (63, 16))[:, kind] * rng.lognormal(0, 0.5, (63, 800))
    content *= 10 ** rng.uniform(-4, 0, (63, 1))  # From vitamins to starch.
    target = 12000 * content.mean(axis=1) * rng.lognormal(0, 0.25, 63)
    price = rng.lognormal(-5, 0.5, 800)  # Per gram.
    grams, short, extra = (cp.Variable(size, nonneg=True) for size in (800, 63, 63))
    constraints = [content @ grams >= target - short, content @ grams <= target + extra]
    constraints += [price @ grams <= 70, cp.sum(grams) <= 14000, grams <= 2500]
    return dict(
        objective=cp.Minimize((100 / target) @ (3 * short + extra)),
        variable=grams,
        sparsity=10,
        constraints=constraints,
        limits=[(kind == each, 2) for each in range(16)],
    )


DEVELOPMENT = [
    seismic_reflectors,
    customer_churn,
    solar_simulator,
    reinsurance_book,
    ground_motion,
    feeder_batteries,
]
HELD_BACK = [flood_quantile, infrared_assay, magnet_shims, shaped_beam, gear_ripple, ration_plan]

# For seed 0: the lowest values that our own searches have found, at an effort of up to 3.
BEST = {
    "seismic_reflectors": 6.4449507,
    "customer_churn": 0.38440809,
    "solar_simulator": 0.023681469,
    "reinsurance_book": 7114.6284,
    "ground_motion": 190.76947,
    "feeder_batteries": 137.32705,
    "flood_quantile": 1458.3347,
    "infrared_assay": 375.14124,
    "magnet_shims": 13.771025,
    "shaped_beam": 0.075713903,
    "gear_ripple": 0.00015061105,
    "ration_plan": 1035.4388,
}
