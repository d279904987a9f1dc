"""The list of methods. Those that go first do so in this order, and it breaks ties."""

from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.branch_and_bound import BranchAndBound
from grasp_cvx._search.methods.descent import Descent
from grasp_cvx._search.methods.fewer import OneFewer
from grasp_cvx._search.methods.fill import Fill
from grasp_cvx._search.methods.forward import ForwardSelection
from grasp_cvx._search.methods.local.search import LocalSearch
from grasp_cvx._search.methods.mixed_integer.contradiction import Contradiction
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.methods.mixed_integer.neighborhoods import Neighborhoods
from grasp_cvx._search.methods.mixed_integer.whole_model import WholeModel
from grasp_cvx._search.methods.reweighting import Reweighting
from grasp_cvx._search.methods.scaled_grasp import Grasp
from grasp_cvx._search.methods.stand_in import StandIn
from grasp_cvx._search.methods.unlimited import Unlimited
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit


def default_methods(search: Search, start: Fit | None, warm: Fit | None) -> list[Method]:
    """GraSP runs from `start`, and from `warm` or else from zero."""
    grasps = [Grasp(search, x) for x in (warm, start) if x is not None]
    baselines = [ForwardSelection(search), Unlimited(search)]
    tree = BranchAndBound(search)
    linear = LinearModel(search)
    whole = WholeModel(search, linear)
    last = [tree, Contradiction(search, linear), Neighborhoods(search, linear)]
    if search.has_only_fixed_costs and not search.rules.logic:
        # The loss is flat, so local moves need a search of their own.
        return [*grasps, Reweighting(search), OneFewer(search), *baselines, *last, whole]
    first: list[Method] = [*grasps]
    if warm is None:
        first.append(Grasp(search, None))
    elif search.settings.is_resumed:
        first.insert(0, Descent(grasps[0], has_swaps=not tree.goes_first))
    local = LocalSearch(search)
    stand_in = StandIn(search, local)
    return [*first, whole, Fill(search), local, stand_in, *baselines, Reweighting(search), *last]
