"""The simple methods that the default search must never lose to. Each pauses after every fit."""

from collections.abc import Iterator

from grasp_cvx._search.cache import ColumnGeneration
from grasp_cvx._search.enumeration import few_supports
from grasp_cvx._search.forward import additions
from grasp_cvx._search.protocol import SECOND, Outcome
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import improving
from grasp_cvx._search.state import Finding, Search

FEW_FITS = 3  # of the mean fit's work: what the optimum with no limit may cost ...
NEGLIGIBLE = 0.05 * SECOND  # ... beyond this
FIRST_BATCH = 10  # groups that join at least, in a round of column generation


def baselines(search: Search) -> Iterator[None]:
    """The optimum with no limit; then all supports if they are few, or else forward selection."""
    yield from without_limit(search)
    supports = few_supports(search.rules)
    yield from forward_from_nothing(search) if supports is None else fit_all(search, supports)


def without_limit(search: Search) -> Iterator[None]:
    """Column generation for the optimum with no limit, for as long as that is cheap.

    If that optimum happens to obey the rules, the search is over.
    """
    oracle, cache = search.oracle, search.cache
    fit = cache.unlimited.fit or search.best
    if fit is None or not fit.usable or search.has_no_objective or not oracle.is_convex:
        return
    allowed = FEW_FITS * oracle.mean_fit_work + NEGLIGIBLE
    groups = search.groups.of(fit.columns)
    fit = search.fit_merged(groups, fit)  # the best point may be held at its minimum sizes
    if not fit.usable:
        return
    while len(joining := improving(search, fit, max(len(groups), FIRST_BATCH))):
        groups, spent, began = groups | set(joining.tolist()), cache.unlimited.work, oracle.work
        if spent + oracle.fit_work(search.groups.columns(groups)) > allowed:
            return
        fit = search.fit_merged(groups, fit)
        cache.unlimited = ColumnGeneration(fit, spent + (oracle.work - began))
        if not fit.usable:
            return
        yield
    if fit.outcome is Outcome.MINIMAL and search.rules.allows(used := search.used(fit)):
        search.fit(search.rules.choices(used, fit).tolist(), fit)
        # On the boundary of a domain the gradient is only a guide, so it rules no column out.
        is_exact = len(groups) == search.groups.count or not oracle.has_domains
        if is_exact and search.value - fit.bound <= search.tolerance:
            search.finding = Finding.UNLIMITED


def fit_all(search: Search, supports: list[Support]) -> Iterator[None]:
    is_certified = True
    for support in supports:
        fit = search.fit(support, search.best, search.value)
        is_certified &= fit.outcome not in (Outcome.INACCURATE, Outcome.FAILED)
        yield
    search.finding = Finding.ENUMERATED if is_certified else Finding.TRIED_ALL


def forward_from_nothing(search: Search) -> Iterator[None]:
    """Searches on one model carry on from each other, as the supports are nested."""
    x, rules = search.cache.forward or search.fit(()), search.rules
    if x.usable and not rules.has_min_sizes and rules.allows(search.groups.of(x.columns)):
        search.offer(x)
        for grown in additions(search, x):
            search.cache.forward = grown
            yield


def greedy_selection(search: Search) -> None:
    """The same, with no pauses."""
    for _ in forward_from_nothing(search):
        pass
