"""The list of methods. Those that go first do so in this order, and it breaks ties."""

from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.branch_and_bound import BranchAndBound
from grasp_cvx._search.methods.descent import Descent
from grasp_cvx._search.methods.fewer import OneFewer
from grasp_cvx._search.methods.fill import Fill
from grasp_cvx._search.methods.forward import ForwardSelection
from grasp_cvx._search.methods.grasp import Grasp
from grasp_cvx._search.methods.local.search import LocalSearch
from grasp_cvx._search.methods.mixed_integer.contradiction import Contradiction
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.methods.mixed_integer.neighborhoods import Neighborhoods
from grasp_cvx._search.methods.mixed_integer.whole_model import WholeModel
from grasp_cvx._search.methods.reweighting import Reweighting
from grasp_cvx._search.methods.stand_in import StandIn
from grasp_cvx._search.methods.unlimited import Unlimited
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit


def default_methods(search: Search, start: Fit | None, warm: Fit | None) -> list[Method]:
    """GraSP runs from `start`, and from `warm` or else from zero."""
    first: list[Method] = [Grasp(search, x) for x in (warm, start) if x is not None]
    linear = LinearModel(search)
    tree = BranchAndBound(search)
    last = [tree, Contradiction(search, linear), Neighborhoods(search, linear)]
    whole = WholeModel(search, linear)
    baselines = [ForwardSelection(search), Unlimited(search)]
    if (
        search.has_only_fixed_costs and not search.rules.logic
    ):  # the loss is flat, so local moves need a search of their own
        return [*first, Reweighting(search), OneFewer(search), *baselines, *last, whole]
    if warm is None:
        first.append(Grasp(search, None))
    local = LocalSearch(search)
    return [
        *first,
        Descent(search, is_wanted=search.settings.is_resumed and not tree.goes_first),
        whole,
        Fill(search),
        local,
        StandIn(search, local),
        *baselines,
        Reweighting(search),
        *last,
    ]
