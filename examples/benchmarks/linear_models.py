"""Linear and piecewise-linear sparse decisions from twelve fields, on synthetic data.

A family takes a seed and returns the model as keywords. An objective of None asks for the fewest
nonzeros that meet the constraints. `big_m` is a bound on `abs(x)` that an optimal point obeys, for
the mixed-integer form in textbook.py. The constraints may state it, imply it, or have no bound.
"""

import cvxpy as cp
import numpy as np


def _distances(here, there):
    return np.linalg.norm(here[:, None] - there, axis=2)


def warehouses(seed):
    """Choose which of 40 warehouses to lease and whom each supplies, for the least rent and
    haulage."""
    rng, sites, shops = np.random.default_rng(seed), 40, 70
    distance = _distances(rng.uniform(0, 500, (sites, 2)), rng.uniform(0, 500, (shops, 2)))  # km
    demand, capacity = rng.uniform(500, 3500, shops), rng.uniform(8e3, 24e3, sites)  # t/year
    rent = rng.uniform(0, 9e4, sites) + 2500 * np.sqrt(capacity)  # EUR/year

    sent = cp.Variable((sites, shops), nonneg=True)
    handled = cp.sum(sent, axis=1, keepdims=True)
    return dict(
        objective=cp.Minimize(cp.sum(cp.multiply(0.15 * distance, sent))),
        x=cp.hstack([sent, handled]),  # With the totals, big-M also ties capacity to the lease.
        sparsity=None,
        constraints=[cp.sum(sent, axis=0) == demand, handled[:, 0] <= capacity],
        groups=np.arange(sites)[:, None],
        nonzero_cost=rent[:, None],
        big_m=np.c_[np.minimum.outer(capacity, demand), capacity],
    )


def grain_routes(seed):
    """Ship grain from 12 silos to 14 mills, paying by the tonne and a fixed charge for each
    route in use."""
    rng, silos, mills = np.random.default_rng(seed), 12, 14
    distance = _distances(rng.uniform(0, 300, (silos, 2)), rng.uniform(0, 300, (mills, 2)))  # km
    demand, stock = rng.uniform(100, 600, mills), rng.uniform(1, 4, silos)  # t
    stock *= 1.03 * demand.sum() / stock.sum()

    sent = cp.Variable((silos, mills), nonneg=True)
    return dict(
        objective=cp.Minimize(cp.sum(cp.multiply(0.04 * distance, sent))),  # EUR
        x=sent,
        sparsity=None,
        constraints=[cp.sum(sent, axis=0) == demand, cp.sum(sent, axis=1) <= stock],
        nonzero_cost=rng.uniform(2000, 6000, sent.shape),
        big_m=np.minimum.outer(stock, demand),
    )


def relief_stocks(seed):
    """Stock the central store and 5 of 35 other depots before a storm, for the least cost of kits
    and expected cost of deliveries and shortages over 12 storms."""
    rng, depots, towns, storms = np.random.default_rng(seed), 36, 40, 12
    depot, town, eye = (rng.uniform(0, 400, (n, 2)) for n in (depots, towns, storms))  # km
    force = np.exp(-0.5 * (_distances(eye, town) / 90) ** 2) * rng.uniform(0.4, 1, (storms, 1))
    need = np.round(force * rng.lognormal(8, 0.6, towns))  # Kits.
    intact = 1 - 0.8 * np.exp(-0.5 * (_distances(eye, depot) / 50) ** 2)
    distance = _distances(depot, town)
    source, sink = np.nonzero(distance <= 130)

    stock = cp.Variable(depots, nonneg=True)
    sent = cp.Variable((storms, len(source)), nonneg=True)
    short = cp.Variable((storms, towns), nonneg=True)
    recourse = cp.sum(sent @ (0.2 * distance[source, sink])) + 200 * cp.sum(short)  # USD
    constraints = [
        sent @ np.eye(depots)[source] <= intact @ cp.diag(stock),
        sent @ np.eye(towns)[sink] + short == need,
    ]
    return dict(
        objective=cp.Minimize(rng.uniform(22, 28, depots) @ stock + recourse / storms),
        x=stock,
        sparsity=5,
        constraints=constraints,
        keep=[0],
        big_m=(need @ (distance <= 130).T / intact).max(axis=0),  # More would never be sent.
    )


def alloy_charges(seed):
    """Blend 5 aluminium melts to their specifications from 40 scrap lots and pure metals. A melt
    takes at most 5 lots, and at least 1.5 t of each."""
    rng, lots, melts, elements = np.random.default_rng(seed), 40, 5, 6
    typical = np.array([4.0, 0.5, 1.5, 0.4, 1.0, 0.8])  # Per cent of Si, Fe, Cu, Mn, Mg and Zn.
    scrap = typical * rng.lognormal(-0.2, 0.7, (lots, elements))
    content = np.vstack([scrap, np.zeros(elements), 100 * np.eye(elements)])
    price = np.r_[rng.uniform(1100, 1700, lots), 2500, 2800, 1500, 9000, 3000, 4000, 3100]  # EUR/t
    stock = np.r_[rng.uniform(3, 12, lots), np.full(1 + elements, 200)]  # t
    mass = rng.uniform(20, 35, melts)
    wanted = typical[:, None] * rng.uniform(0.6, 1.1, (elements, melts)) * mass

    charge = cp.Variable((len(price), melts), nonneg=True)
    is_scrap = np.arange(len(price))[:, None] < lots
    constraints = [
        cp.sum(charge, axis=0) == mass,
        cp.sum(charge, axis=1) <= stock,
        content.T @ charge >= 0.95 * wanted,
        content.T @ charge <= 1.05 * wanted,
    ]
    return dict(
        objective=cp.Minimize(cp.sum(price @ charge)),
        x=charge,
        sparsity=None,
        constraints=constraints,
        limits=[(is_scrap & (np.arange(melts) == melt), 5) for melt in range(melts)],
        min_nonzero=1.5 * is_scrap,
        big_m=np.minimum.outer(stock, mass),
    )


def pension_bonds(seed):
    """Cover 30 years of pensions with the cheapest 10 of 200 bonds and idle cash, in lots of at
    least EUR 2 million and with at most two bonds from an issuer."""
    rng, bonds, date = np.random.default_rng(seed), 200, np.arange(1, 61) / 2  # Years.
    owed = 6e6 * np.exp(-0.5 * ((date - 9) / 11) ** 2) * rng.uniform(0.85, 1.15, len(date))
    maturity, issuer = rng.choice(date, bonds), rng.integers(0, 12, bonds)
    coupon = rng.integers(4, 52, bonds) / 8  # Per cent a year.
    pays = coupon / 2 * (date[:, None] <= maturity) + 100 * (date[:, None] == maturity)
    spread = rng.uniform(0, 0.004, 12)[issuer] + rng.normal(0, 0.0005, bonds)
    rate = 0.04 - 0.015 * np.exp(-date[:, None] / 6) + spread
    price = (pays * np.exp(-rate * date[:, None])).sum(axis=0)

    held = cp.Variable(bonds, nonneg=True)  # Units of EUR 100 face value.
    cash = cp.Variable(len(date) + 1, nonneg=True)
    return dict(
        objective=cp.Minimize(price @ held + cash[0]),
        x=held,
        sparsity=10,
        constraints=[cash[1:] == cash[:-1] + pays @ held - owed],
        limits=[(issuer == k, 2) for k in np.unique(issuer)],
        min_nonzero=2e4,
        big_m=owed.sum() / price,  # More would cost more than paying everything from cash.
    )


def _returns(rng, periods, stocks):
    """Heavy-tailed weekly returns from a market factor and 8 sectors, and each stock's sector."""
    sector = np.arange(stocks) % 8
    market = 0.016 * rng.standard_t(5, (periods, 1)) * rng.uniform(0.6, 1.4, stocks)
    own = rng.standard_t(5, (periods, stocks)) * rng.uniform(0.012, 0.035, stocks)
    return 0.0015 + market + rng.normal(0, 0.014, (periods, 8))[:, sector] + own, sector


def cvar_trades(seed):
    """Rebalance USD 2 million in 80 stocks for the least 95% CVaR of the weekly loss plus fees.
    A purchase or sale costs USD 150 and 0.1%, and is for at least USD 10,000."""
    rng, weeks, stocks = np.random.default_rng(seed), 250, 80
    returns, _ = _returns(rng, weeks, stocks)
    before, most = 2e6 * rng.dirichlet(np.full(stocks, 4)), 1.2e5

    after, value_at_risk = cp.Variable(stocks, nonneg=True), cp.Variable()
    excess = cp.Variable(weeks, nonneg=True)
    cvar = value_at_risk + cp.mean(excess) / 0.05
    constraints = [excess >= -returns @ after - value_at_risk, cp.sum(after) == 2e6, after <= most]
    return dict(
        objective=cp.Minimize(cvar + 0.001 * cp.norm1(after - before)),
        x=after - before,
        sparsity=None,
        constraints=constraints,
        min_nonzero=1e4,
        nonzero_cost=150,
        big_m=np.maximum(before, most - before),
    )


def floodlights(seed):
    """Choose the fewest of 120 masts whose dimmable lamps light a freight yard to between 20 and
    80 lux."""
    rng, masts = np.random.default_rng(seed), 120
    ground = np.mgrid[5:160:10, 5:100:10].reshape(2, -1).T  # m
    mast, height = rng.uniform(0, [160, 100], (masts, 2)), rng.uniform(14, 24, masts)
    lux_per_kw = 2e4 * height / (_distances(ground, mast) ** 2 + height**2) ** 1.5

    power = cp.Variable(masts, nonneg=True)  # kW
    constraints = [lux_per_kw @ power >= 20, lux_per_kw @ power <= 80]
    big_m = 80 / lux_per_kw.max(axis=0)
    return dict(objective=None, x=power, sparsity=None, constraints=constraints, big_m=big_m)


def generator_schedule(seed):
    """Schedule 20 generators over 24 hours, with ramp rates, minimum outputs and no-load costs.
    Two hydro plants are exempt, and one station's permit allows 3 of its 6 units at a time."""
    rng, units, hour = np.random.default_rng(seed), 20, np.arange(24)
    rating = rng.uniform(80, 450, (units, 1))  # MW
    fuel = rng.uniform(45, 70, units) - 0.03 * rating[:, 0]  # EUR/MWh
    shape = 0.48 - 0.14 * np.cos(np.pi * (hour - 3) / 12) - 0.07 * np.cos(np.pi * (hour - 3) / 6)
    load = rating.sum() * shape * rng.uniform(0.97, 1.03, 24)
    unit = np.arange(units)[:, None]
    fuel[:2] = 0

    output = cp.Variable((units, 24), nonneg=True)
    constraints = [
        cp.sum(output, axis=0) == load,
        output <= rating,
        cp.diff(output, axis=1) <= 0.6 * rating,
        cp.diff(output, axis=1) >= -0.6 * rating,
        cp.sum(output[:2], axis=1) <= 6 * rating[:2, 0],  # The day's water.
    ]
    return dict(
        objective=cp.Minimize(cp.sum(fuel @ output)),
        x=output,
        sparsity=None,
        constraints=constraints,
        keep=unit < 2,
        limits=[((unit >= units - 6) & (hour == now), 3) for now in hour],
        min_nonzero=rng.uniform(0.35, 0.55, rating.shape) * rating,
        nonzero_cost=rng.uniform(8, 14, rating.shape) * rating,
        big_m=rating,
    )


def filter_taps(seed):
    """Choose the fewest tap pairs of a linear-phase low-pass filter for 48 kHz audio, with 0.2 dB
    of ripple and 50 dB of attenuation."""
    rng, taps, points = np.random.default_rng(seed), 60, 360
    frequency = 24e3 * (np.arange(points) + 0.5) / points  # Hz
    edge = rng.uniform(3e3, 7e3)
    ripple, leak = 10 ** (0.2 / 20) - 1, 10 ** (-50 / 20)
    ceiling = np.where(frequency >= edge + 1400, leak, 1 + ripple)
    floor = np.where(frequency <= edge, 1 - ripple, -ceiling)
    cosines = np.cos(2 * np.pi * np.outer(frequency / 48e3, np.arange(taps)))

    tap = cp.Variable(taps)
    constraints = [cosines @ tap >= floor, cosines @ tap <= ceiling]
    inverse = np.linalg.pinv(cosines)  # The taps are a linear function of the bounded response.
    big_m = np.abs(inverse @ (ceiling + floor) / 2) + np.abs(inverse) @ (ceiling - floor) / 2
    return dict(objective=None, x=tap, sparsity=None, constraints=constraints, big_m=big_m)


def echelon_orders(seed):
    """Plan 16 weeks of orders for a plant, 2 depots and 8 shops, for the least cost of holding
    stock and placing orders."""
    rng, weeks = np.random.default_rng(seed), 16
    supplier = np.r_[0, 0, np.repeat([1, 2], 4)]  # Of each site after the plant.
    sites, level = 1 + len(supplier), np.r_[0, 1, 1, np.full(8, 2)]
    feeds = np.c_[np.zeros(sites), np.eye(sites)[supplier].T]
    demand = rng.integers(20, 140, (sites, weeks)) * (level == 2)[:, None]  # Pallets.
    holding = np.array([1.5, 2.5, 4])[level] * rng.uniform(0.8, 1.2, sites)  # EUR/pallet/week
    fee = np.array([6000, 2000, 450])[level] * rng.uniform(0.7, 1.3, sites)
    downstream = np.linalg.solve(np.eye(sites) - feeds, demand)

    order = cp.Variable((sites, weeks), nonneg=True)
    stock = cp.cumsum(order - feeds @ order - demand, axis=1)
    return dict(
        objective=cp.Minimize(cp.sum(holding @ stock)),
        x=order,
        sparsity=None,
        constraints=[stock >= 0],
        nonzero_cost=fee[:, None],
        big_m=np.cumsum(downstream[:, ::-1], axis=1)[:, ::-1],  # The demand still to come.
    )


def index_tracker(seed):
    """Track an index of 100 stocks with 12 of them, at most two from a sector, for the least mean
    absolute error in basis points over two years."""
    rng, weeks, stocks = np.random.default_rng(seed), 104, 100
    returns, sector = _returns(rng, weeks, stocks)
    size = rng.lognormal(0, 1, stocks)

    weight, error = cp.Variable(stocks, nonneg=True), cp.Variable(weeks)
    constraints = [error == 1e4 * returns @ (weight - size / size.sum()), cp.sum(weight) == 1]
    return dict(
        objective=cp.Minimize(cp.norm1(error) / weeks),
        x=weight,
        sparsity=12,
        constraints=constraints,
        limits=[(sector == k, 2) for k in np.unique(sector)],
        big_m=1,
    )


def water_mains(seed):
    """Choose new two-way mains between 20 towns, so that demand is met when any one of the 4
    treatment works is shut, for the least yearly cost of pipes and pumping."""
    rng, towns, works = np.random.default_rng(seed), 20, 4
    place = rng.uniform(0, 60, (towns, 2))  # km
    distance = _distances(place, place)
    tree = [(int(np.argmin(distance[i, :i])), i) for i in range(1, towns)]
    near = {tuple(sorted((i, j))) for i in range(towns) for j in np.argsort(distance[i])[1:6]}
    links = sorted(near | set(tree))
    source, sink = np.array(links).T
    length, incidence = distance[source, sink], np.eye(towns)[sink] - np.eye(towns)[source]
    demand = rng.uniform(2, 12, (towns, 1))  # ML/day
    existing = np.isin(np.arange(len(links)), rng.choice(len(links), 6, replace=False))
    capacity = demand.sum() * np.where(existing, 0.1, 0.5)[:, None]

    flow = cp.Variable((len(links), works))  # A column for each outage.
    treated = cp.Variable((works, works), nonneg=True)
    constraints = [
        incidence.T @ flow + np.eye(towns, works) @ treated == demand,
        treated <= 0.4 * demand.sum() * (1 - np.eye(works)),
        cp.abs(flow) <= capacity,
    ]
    return dict(
        objective=cp.Minimize(400 * cp.sum(length @ cp.abs(flow)) / works),  # EUR/year
        x=flow,
        sparsity=None,
        constraints=constraints,
        groups=np.arange(len(links))[:, None],
        keep=existing[:, None],
        nonzero_cost=(4e4 * length * rng.uniform(0.8, 1.4, len(links)))[:, None],
        big_m=capacity,
    )


FAMILIES = [
    warehouses,
    grain_routes,
    relief_stocks,
    alloy_charges,
    pension_bonds,
    cvar_trades,
    floodlights,
    generator_schedule,
    filter_taps,
    echelon_orders,
    index_tracker,
    water_mains,
]
