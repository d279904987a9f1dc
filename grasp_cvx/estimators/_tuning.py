"""Choose the sparsity: by one path for each fold, or by an information criterion on one path."""

import time
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import KW_ONLY, dataclass
from math import comb, log
from typing import Any, Self

import cvxpy as cp
import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.parallel import Parallel, delayed

from grasp_cvx._api.arguments import sparsities
from grasp_cvx._api.job import Job, guarded
from grasp_cvx._api.report import check
from grasp_cvx._api.verdict import judge
from grasp_cvx._arrays import Floats
from grasp_cvx._cvxpy import set_value
from grasp_cvx._deadline import GRACE
from grasp_cvx._tolerances import TARGET
from grasp_cvx._warnings import warn
from grasp_cvx._work import Ending
from grasp_cvx.estimators._base import SparseLinearModel, pass_on_ctrl_c
from grasp_cvx.estimators._data import Data
from grasp_cvx.estimators._routing import Metadata, on_rows, routed, router_for

CRITERIA = "cv", "aic", "bic", "ebic"
EVERY_SIZE = 20  # the default tries every sparsity up to this, and then grows by STRIDE
STRIDE = 1.25


@dataclass(repr=False, eq=False)
class Tuned(SparseLinearModel):
    sparsities: Iterable[int] | None = None
    _: KW_ONLY
    cv: Any = 5
    scoring: Any = None
    n_jobs: int | None = None
    criterion: str = "cv"
    one_standard_error: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Score every sparsity, and then fit all the data at the best one.

        With scikit-learn's metadata routing on, `params` such as `groups` go to the splitter or the
        scorer that requests them.
        """
        deadline = self._deadline()
        self._check_criterion()
        data = self._read(X, y, sample_weight)
        weights = None if sample_weight is None else data.weights
        for_splitter, for_scorer = routed(self, weights, params)
        asked = default_sparsities(data) if self.sparsities is None else self.sparsities
        sizes = sorted(set(sparsities(asked)))
        folds: list[Any] = [(slice(None), None)]
        if self.criterion == "cv":
            splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
            folds = list(splitter.split(data.X, data.y, **for_splitter))
        share = max(deadline - time.time(), 0.0) / (len(folds) + 1)  # the last is the final fit's
        score_path = delayed(self._score_path)
        tasks = (score_path(data, fold, for_scorer, sizes, share, deadline) for fold in folds)
        paths = Parallel(n_jobs=self.n_jobs)(tasks)
        scores = np.column_stack([path or [np.nan] * len(sizes) for path in paths])
        scored = scores[:, [path is not None for path in paths]]
        if None in paths:
            warn(f"time_limit left {paths.count(None)} of {len(folds)} folds unscored. Raise it.")
        best = self._chosen(sizes, np.where(np.isnan(scored), -np.inf, scored))
        self._fit_at(data, best, deadline)
        self.sparsities_, self.scores_, self.sparsity_ = np.array(sizes), scores, best
        return self

    def _chosen(self, sizes: list[int], scores: Floats) -> int:
        """The smallest size whose mean score ties with the best, or is within its error."""
        folds = scores.shape[1]
        totals = scores.sum(axis=1)
        best = totals.argmax()
        if totals[best] == -np.inf:
            raise ValueError(f"None of the sparsities {sizes} has a fit and a score in every fold.")
        margin = TARGET * abs(totals[best])
        if self.one_standard_error and folds > 1:
            margin += folds * scores[best].std(ddof=1) / folds**0.5
        return sizes[np.argmax(totals >= totals[best] - margin)]

    def get_metadata_routing(self) -> MetadataRouter:
        """Where the arguments of `fit` go: to the estimator, the splitter and the scorer."""
        return router_for(self)

    def _deviance(self, mean_loss: float, data: Data) -> float:
        """Minus twice the log-likelihood, up to a constant."""
        raise NotImplementedError

    def _check_criterion(self) -> None:
        if self.criterion not in CRITERIA:
            raise ValueError(f"Unknown criterion {self.criterion!r}. Choose from {CRITERIA}.")
        if self.criterion != "cv" and (callable(self.loss) or self.loss in ("huber", "hinge")):
            raise ValueError(
                f"criterion={self.criterion!r} needs a likelihood, which the loss {self.loss!r} is "
                "not known to be. Use criterion='cv'."
            )
        if self.criterion != "cv" and self.one_standard_error:
            raise ValueError("one_standard_error needs folds. Drop it, or use criterion='cv'.")
        if self.criterion != "cv" and self.scoring is not None:
            raise ValueError(f"scoring is for criterion='cv', not {self.criterion!r}. Drop one.")

    def _score_path(
        self,
        data: Data,
        fold: Any,
        for_scorer: Metadata,
        sizes: list[int],
        seconds: float,
        deadline: float,
    ) -> list[float] | None:
        """The score of each size; None if the time ran out before there was any fit."""
        if time.time() > deadline + GRACE / 3:
            return None
        train, test = fold
        fits = self._path(data.rows(train), sizes, min(time.time() + seconds, deadline))
        judged = data if test is None else data.rows(test)
        if self.scoring is None:
            scores = cp.Parameter((len(judged.y), *self._outputs(judged.y)))
            loss = self._mean_loss(judged, scores)
            found = [-np.inf if fit is None else fit._score(judged, loss, scores) for fit in fits]
        else:
            scorer = check_scoring(self, self.scoring)
            X, y = judged.X, judged.y
            metadata = on_rows(for_scorer, test, len(data.y))
            found = [-np.inf if fit is None else scorer(fit, X, y, **metadata) for fit in fits]
        return found or None

    def _path(self, data: Data, sizes: list[int], deadline: float) -> Iterator[Self | None]:
        """A fitted copy of this estimator for each size, or None if it has no feasible point.

        There are none at all if the time runs out first.
        """
        model = self._formulate(data)
        with guarded():
            job = self._job(model, data, deadline, None)
            if not isinstance(job, Job):
                return
            entries = list(job.solve_path(sizes, is_quick=True).values())
            check(job, entries[-1])
        pass_on_ctrl_c(entries)
        if all(entry.ending is Ending.TIME_LIMIT and entry.point is None for entry in entries):
            return
        if len(sizes) > 1 and entries[-2].ending is Ending.TIME_LIMIT:
            warn("time_limit ended a path before its largest sparsity. Raise it, or try fewer.")
        for entry in entries:
            point = entry.point
            if point is None:
                warn(judge(job, entry).message)
                yield None
                continue
            job.model.assign(point.columns, point.coefficients, None, point.columns)
            x = job.view.values(job.model.entries(point.columns, point.coefficients))
            fit = copy(self)
            fit.__dict__.pop("feature_names_in_", None)  # a fold is a plain array
            fit._take(model, model.coefficients(x))
            yield fit

    def _score(self, data: Data, mean_loss: cp.Expression, scores: cp.Parameter) -> float:
        """Score these coefficients on this data, whose loss this is. Higher is better."""
        used = data.X[:, self.support_] @ self.coef_[..., self.support_].T
        set_value(scores, (used + self.intercept_).reshape(scores.shape))
        with np.errstate(all="ignore"):
            loss = float(mean_loss.value)
        if self.criterion == "cv":
            return -loss
        # Adding one row of coefficients to those of all the classes would change no probability.
        free = max(len(np.atleast_2d(self.coef_)) - is_classifier(self), 1) * len(self.support_)
        penalty = free * (2 if self.criterion == "aic" else log(data.samples))
        if self.criterion == "ebic":
            penalty += 2 * log(comb(data.count_groups(), data.count_groups(self.support_)))
        return -self._deviance(loss, data) - penalty


def default_sparsities(data: Data) -> list[int]:
    """Up to `n / (log p * log log n)`, beyond which `n` samples cannot tell supports apart."""
    choices = data.count_groups()
    n = data.samples
    most = n / (max(log(choices or 1), 1) * log(log(max(n, 16))))
    most = max(min(int(most), choices, int(n) // 2), 1)
    sizes = list(range(1, min(most, EVERY_SIZE) + 1))
    while sizes[-1] < most:
        sizes.append(min(round(STRIDE * sizes[-1]), most))
    return sizes
