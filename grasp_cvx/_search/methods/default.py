"""The list of methods. Those that go first do so in this order, and it breaks ties."""

from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.annealing import Annealing
from grasp_cvx._search.methods.branch_and_bound import BranchAndBound
from grasp_cvx._search.methods.fewer import OneFewer
from grasp_cvx._search.methods.fill import Fill
from grasp_cvx._search.methods.forward import ForwardSelection
from grasp_cvx._search.methods.grasp import Grasp
from grasp_cvx._search.methods.l1 import L1Relaxation
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.methods.mixed_integer.neighborhoods import Neighborhoods
from grasp_cvx._search.methods.mixed_integer.whole_model import WholeModel
from grasp_cvx._search.methods.reweighting import Reweighting
from grasp_cvx._search.methods.tabu.search import TabuSearch
from grasp_cvx._search.methods.unlimited import Unlimited
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit


def default_methods(search: Search, start: Fit | None, replaces_zero: bool) -> list[Method]:
    from_start = [] if start is None else [Grasp(search, start)]
    l1, linear = L1Relaxation(search), LinearModel(search)
    if search.has_only_fixed_costs:  # the loss is flat, so local moves need a search of their own
        return [
            *from_start,
            Reweighting(search, l1),
            OneFewer(search),
            ForwardSelection(search),
            Unlimited(search),
            BranchAndBound(search),
            Neighborhoods(search, linear),
            WholeModel(search, linear),
        ]
    from_zero = [] if from_start and replaces_zero else [Grasp(search, None)]
    return [
        *from_start,
        *from_zero,
        Fill(search),
        TabuSearch(search),
        ForwardSelection(search),
        Unlimited(search),
        Reweighting(search, l1),
        Annealing(search, l1),
        BranchAndBound(search),
        Neighborhoods(search, linear),
        WholeModel(search, linear),
    ]
