"""The estimator: its settings, and scikit-learn's methods."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from lrtorch.decomposition.filling import warn_if_empty
from lrtorch.errors import InputError, check_choice, check_number
from lrtorch.estimator.rows import Array, Explained, NearestRows, Reservoir, RowModel, Unusualness
from lrtorch.solvers import NoisySolver


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that outliers, gaps (NaN) and columns in different units do not sway.

    It fits the model of `decompose(X, noise="auto")`. Rows are samples.

    Args:
        n_components: a number of components; a share of the variance, between 0 and 1; "auto"
            for those that stand out of the noise, and at least one; or None for all, as in
            scikit-learn's PCA. Those past the noise are then of the rows without their outliers.
        noise: "auto", or the noise's standard deviation.
        tol: stop once the noise's level changes by this share.
        max_iter: the most rounds.
        device: where torch does the work. Inputs, results and what is fitted are NumPy arrays.
        method: "admm", or "auto" to try more starts on a table that is in doubt.

    Attributes:
        components_: (k, n), orthonormal, by falling variance.
        explained_variance_: (k,), of each component.
        explained_variance_ratio_: (k,), its share of the variance, noise included.
        mean_: (n,), each column's, without its outliers. NaN for an empty column.
        noise_level_: (n,), the standard deviation of each column's noise.

    Example:
        >>> table = torch.randn(200, 2) @ torch.randn(2, 30) + 0.1 * torch.randn(200, 30)
        >>> RobustPCA().fit(table.numpy()).n_components_
        2
    """

    def __init__(
        self,
        n_components: int | float | str | None = "auto",
        *,
        noise: float | str = "auto",
        tol: float = NoisySolver.tol,
        max_iter: int = 500,
        device: str | torch.device = "cpu",
        method: str = "admm",
    ) -> None:
        self.n_components = n_components
        self.noise = noise
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.method = method

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to the rows of X (m, n), or to an even sample of very many. None of them is kept.

        Args:
            X: (rows, columns), with NaN in its gaps.
            y: ignored, as in scikit-learn.
        """
        self._forget()
        self._fit(Reservoir.of(self._checked(X, reset=True)))
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add the rows of X to an even sample of bounded size, which the estimator keeps.

        It fits again once a quarter more rows have been seen, so the work grows with their
        logarithm. After `fit`, rows drawn from the fitted model stand for those that it saw.

        Args:
            X: (rows, columns), with NaN in its gaps.
            y: ignored, as in scikit-learn.
        """
        first = not self.__sklearn_is_fitted__()
        rows = self._checked(X, reset=first)
        reservoir = Reservoir.of(rows) if first else self._rows_so_far().with_rows(rows)
        growth = 1.25
        if first or reservoir.is_small or reservoir.seen >= growth * self._fitted_at:
            self._fit(reservoir)
        self._reservoir: Reservoir = reservoir
        self.n_samples_seen_ = reservoir.seen
        return self

    def transform(self, X: Any) -> Array:
        """Each row's scores (m, k), which its own outliers and gaps do not sway.

        Args:
            X: (rows, columns), with NaN in its gaps.
        """
        check_is_fitted(self)
        rows = self._checked(X, reset=False)
        mean = np.nan_to_num(self.mean_)

        def scores(some: Explained) -> Array:
            fit = some.cleaned if self._has_all else some.low_rank
            return np.asarray((fit - mean) @ self.components_.T)

        return self._of_each_row(rows, scores).astype(rows.dtype)

    def inverse_transform(self, X: Any) -> Array:
        """The rows (m, n) that have the scores X (m, k).

        Args:
            X: scores (rows, components), from `transform`.
        """
        check_is_fitted(self)
        scores = check_array(X, ensure_all_finite="allow-nan")
        return np.asarray(scores @ self.components_ + self.mean_)

    def score_samples(self, X: Any) -> Array:
        """How usual each row of X is: (m,), and lower for a more unusual one.

        It falls with the row's distance from the columns' medians and from the nearest clusters of
        fitted rows, both in the columns and among the components.

        Args:
            X: (rows, columns), with NaN in its gaps.
        """
        check_is_fitted(self)
        return -self._of_each_row(self._checked(X, reset=False), self._unusualness)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows of X. An outlier costs a fixed amount.

        Args:
            X: (rows, columns), with NaN in its gaps.
            y: ignored, as in scikit-learn.
        """
        check_is_fitted(self)
        rows = self._checked(X, reset=False)
        return float(np.nanmean(self._of_each_row(rows, lambda some: some.log_likelihood)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"method": "admm"} | upgraded(state))

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    @property
    def _has_all(self) -> bool:
        """Whether there are components past the fitted model's own."""
        return self.n_components_ > len(self._model.directions)

    def _forget(self) -> None:
        for name in ("components_", "_reservoir"):
            self.__dict__.pop(name, None)

    def _checked(self, X: Any, reset: bool) -> Array:
        if isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(np.promote_types(X.dtype, np.float32)), np.nan)
        elif hasattr(X, "iloc") and X.ndim == 2 and any(kind == "object" for kind in X.dtypes):
            X = X.astype(object).where(X.notna(), np.nan)  # scikit-learn fails on pandas' NA there
        kinds = [np.float64, np.float32]
        rows = validate_data(self, X, reset=reset, dtype=kinds, ensure_all_finite="allow-nan")
        return np.asarray(rows)

    def _rows_so_far(self) -> Reservoir:
        if hasattr(self, "_reservoir"):
            return self._reservoir
        rows = self._model.draw(min(self.n_samples_seen_, Reservoir.capacity(self.n_features_in_)))
        rows[:, np.isnan(self.mean_)] = np.nan
        return Reservoir.standing_for(rows, self.n_samples_seen_)

    def _of_each_row(self, rows: Array, measure: Callable[[Explained], Array]) -> Array:
        """NaN for a row that is empty. A column that was empty in the fit counts as a gap."""
        results = []
        # Pieces of 2^21 entries bound the memory.
        for some in np.array_split(rows, min(len(rows), 1 + rows.size // (2**21))):
            known = np.where(np.isnan(self.mean_), np.nan, some)
            results.append(measure(self._model.explain(known, self.device)))
        result = np.concatenate(results)
        empty: Any = np.isnan(rows).all(1)
        warn_if_empty("row", empty.tolist(), None)
        result[empty] = np.nan
        return result

    def _fit(self, reservoir: Reservoir) -> None:
        gaps: Any = np.isnan(reservoir.rows)
        if gaps.all():
            raise InputError("X is empty: it holds only NaN")
        warn_if_empty("column", gaps.all(0).tolist(), getattr(self, "feature_names_in_", None))
        rows = reservoir.rows[~gaps.all(1)]
        # The variances and the clusters are taken from a sample.
        sample = reservoir.sample(4096)
        sample = sample[~np.isnan(sample).all(1)]

        count = "auto" if self.n_components is None else self.n_components
        is_share = isinstance(count, Real) and not isinstance(count, Integral) and 0 < count < 1
        if not is_share and count != "auto":
            check_number("n_components", count, least=1, most=min(rows.shape), whole=True)
        model, rounds = self._solved(rows, None if is_share or count == "auto" else int(count))
        least = 1
        if is_share:
            least = _components_for(float(count), model.explain(sample, self.device).cleaned)
        if model.factors.rank < least:
            model, rounds = self._solved(rows, least)
        explained = model.explain(sample, self.device)
        self._describe(model, explained, empty=gaps.all(0), most=least if is_share else None)
        self.n_iter_ = rounds
        self.n_samples_seen_ = self._fitted_at = reservoir.seen

    def _solved(self, rows: Array, rank: int | None) -> tuple[RowModel, int]:
        noise = None
        if self.noise != "auto":
            check_number("noise", self.noise, above=0)
            noise = float(self.noise)
        check_choice("method", self.method, ("admm", "auto"))
        solver = NoisySolver(self.tol, self.max_iter, rank=rank, exact_rank=rank is not None)
        return RowModel.fit(solver, rows, noise, self.device, self.method == "auto")

    def _describe(self, model: RowModel, sample: Explained, empty: Array, most: int | None) -> None:
        """The model's directions are orthogonal over the noise; these are in the data's units."""
        mean = model.factors.mean[0, 0].numpy()
        basis = np.linalg.qr(model.directions.T).Q
        along = (sample.low_rank - mean) @ basis
        if self.n_components is None:
            basis = np.linalg.svd(sample.cleaned - mean, full_matrices=False).Vh.T
            along = (sample.cleaned - mean) @ basis
        variances, rotation = np.linalg.eigh(along.T @ along / max(len(along) - 1, 1))
        components = (basis @ rotation).T[::-1][:most]
        largest = np.take_along_axis(components, np.abs(components).argmax(1)[:, None], 1)
        total = np.square(sample.cleaned - mean).sum() / max(len(along) - 1, 1)

        assert model.columns is not None
        centre, spread = (x[0, 0].numpy() for x in (model.columns.centre, model.columns.spread))
        self._model: RowModel = model
        self._unusualness: Any = Unusualness.of(sample, centre, spread)
        self.mean_: Array = np.where(empty, np.nan, mean)
        self.noise_level_ = np.where(empty, np.nan, model.factors.level[0, 0].numpy())
        self.components_: Array = components * np.sign(largest) * ~empty
        self.n_components_: int = len(components)
        self.explained_variance_ = variances[::-1][:most].clip(0)
        self.explained_variance_ratio_ = self.explained_variance_ / max(
            total, variances.sum(), 1e-30
        )


def _components_for(share: float, cleaned: Array) -> int:
    """How many principal components of the rows, freed of outliers, hold that share."""
    variances = np.linalg.svd(cleaned - cleaned.mean(0), compute_uv=False) ** 2
    return 1 + int(np.searchsorted(variances.cumsum(), share * variances.sum()))


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes, as this release keeps them."""
    if "_held" not in state:
        return state
    state = dict(state)
    reservoir = Reservoir(state.pop("_held"), state.pop("_draws"), state["n_samples_seen_"])
    if "_model" not in state:  # its fit was refused
        return {key: value for key, value in state.items() if not key.endswith("_")}
    centre, unit, factors = state["_model"]
    factors = factors._replace(mean=centre + unit * factors.mean, level=unit * factors.level)
    measure = NearestRows(state.pop("_reference"), state.pop("_spread"), state.pop("_usual_rest"))
    return state | {
        "_reservoir": reservoir,
        "_model": RowModel(factors, None),
        "_unusualness": measure,
    }
