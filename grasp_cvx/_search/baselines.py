"""The simple methods that the default search must never lose to. Each pauses after every fit."""

from collections.abc import Iterator

from grasp_cvx._search.enumeration import few_supports
from grasp_cvx._search.forward import additions
from grasp_cvx._search.protocol import SECOND, Outcome
from grasp_cvx._search.state import Finding, Search

FEW_FITS = 3  # of the mean price: what the optimum with no limit may cost ...
NEGLIGIBLE = 0.05 * SECOND  # ... beyond this
FIRST_BATCH = 10  # columns that join at least, in a round of column generation


def baselines(search: Search) -> Iterator[None]:
    yield from without_limit(search)
    if (supports := few_supports(search.rules)) is None:
        yield from forward_from_nothing(search)
        return
    is_certified = True
    for support in supports:
        fit = search.fit(support, search.best, search.value)
        is_certified &= fit.outcome not in (Outcome.INACCURATE, Outcome.FAILED)
        yield
    search.finding = Finding.ENUMERATED if is_certified else Finding.TRIED_ALL


def without_limit(search: Search) -> Iterator[None]:
    """Column generation for the optimum with no limit, for as long as that is cheap."""
    oracle, cache = search.oracle, search.cache
    fit = cache.unlimited or search.best  # searches on one model carry on from each other
    if fit is None or not fit.usable or search.any_feasible or not oracle.is_convex:
        return
    allowed = FEW_FITS * oracle.mean_fit_work + NEGLIGIBLE
    groups = search.groups.of(fit.columns)
    while len(joining := search.steepest(fit, max(len(groups), FIRST_BATCH), alone=False)):
        groups, began = groups | set(joining.tolist()), oracle.work
        if cache.unlimited_work + oracle.fit_work(search.groups.columns(groups)) > allowed:
            return
        cache.unlimited = fit = search.merged(groups, fit)
        cache.unlimited_work += oracle.work - began
        if not fit.usable:
            return
        yield
    if fit.outcome is Outcome.MINIMAL and search.rules.allows(used := search.used(fit)):
        search.fit(search.rules.choices(used, fit).tolist(), fit)
        # At the edge of a domain a slope is only a guide, so it rules no column out.
        is_priced = len(groups) == search.groups.count or not oracle.has_domains
        if is_priced and search.value - fit.bound <= search.tolerance:
            search.finding = Finding.UNLIMITED


def forward_from_nothing(search: Search) -> Iterator[None]:
    """Searches on one model carry on from each other, as the supports are nested."""
    x, rules = search.cache.forward or search.fit(()), search.rules
    if x.usable and not rules.has_min_sizes and rules.allows(search.groups.of(x.columns)):
        search.offer(x)
        for grown in additions(search, x):
            search.cache.forward = grown
            yield


def greedy_selection(search: Search) -> None:
    for _ in forward_from_nothing(search):
        pass
