"""Hand the arguments of `fit` to the splitter and the scorer, as `GridSearchCV` does."""

from inspect import Parameter, signature
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._warnings import warn

Metadata = dict[str, Any]


def router_for(estimator: Any) -> MetadataRouter:
    """A scorer that says nothing of weights is no error here: see `routed`."""
    router = MetadataRouter(owner=type(estimator).__name__).add_self_request(estimator)
    splitter = estimator.cv if hasattr(estimator.cv, "split") else None  # given folds take nothing
    router.add(splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split"))
    request = _request_of_scorer(estimator)
    if _is_silent_on_weights(request):
        request.score.add_request(param="sample_weight", alias=False)
    mapping = MethodMapping().add(caller="fit", callee="score")
    return router.add(scorer=request, method_mapping=mapping)


def routed(estimator: Any, weights: Floats | None, params: Metadata) -> tuple[Metadata, Metadata]:
    """Sort the arguments into those for the splitter and those for the scorer.

    With metadata routing, each gets what it requests. Without it, or without a word on weights, the
    scorer gets them if it takes them.
    """
    for_splitter: Metadata = {}
    for_scorer: Metadata = {}
    has_routing = get_config()["enable_metadata_routing"]
    if params and not has_routing:
        raise ValueError(
            f"fit can pass {sorted(params)} on to the splitter or the scorer only with metadata "
            "routing. Call sklearn.set_config(enable_metadata_routing=True) first."
        )
    if has_routing:
        found = process_routing(estimator, "fit", sample_weight=weights, **params)
        for_splitter, for_scorer = dict(found.splitter.split), dict(found.scorer.score)
    if estimator.scoring is None or weights is None or not np.ptp(weights):
        return for_splitter, for_scorer
    if not has_routing or _is_silent_on_weights(_request_of_scorer(estimator)):
        if _takes_weights(check_scoring(estimator, estimator.scoring)):
            for_scorer["sample_weight"] = weights
        else:
            warn(f"The scoring {estimator.scoring!r} takes no sample_weight, so it is unweighted.")
    return for_splitter, for_scorer


def on_rows(metadata: Metadata, rows: Indices, samples: int) -> Metadata:
    """Cut whatever has a value for each sample down to these rows."""
    return {
        name: _safe_indexing(value, rows) if np.shape(value)[:1] == (samples,) else value
        for name, value in metadata.items()
    }


def _request_of_scorer(estimator: Any) -> Any:
    """Copy the scorer's request. It is empty if the estimator scores by its own loss."""
    scoring = estimator.scoring
    return get_routing_for_object(None if scoring is None else check_scoring(estimator, scoring))


def _is_silent_on_weights(request: Any) -> bool:
    return hasattr(request, "score") and request.score.requests.get("sample_weight") is None


def _takes_weights(scorer: Any) -> bool:
    """`make_scorer` keeps its metric in a private attribute, and has no public way to ask."""
    parameters = signature(getattr(scorer, "_score_func", scorer)).parameters
    takes_any = any(each.kind is Parameter.VAR_KEYWORD for each in parameters.values())
    return takes_any or "sample_weight" in parameters
