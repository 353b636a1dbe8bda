"""Robust PCA as a scikit-learn estimator."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lrtorch.decomposition.with_noise import TOLERANCE, Model, WithNoise
from lrtorch.errors import InputError, check_number, import_extra
from lrtorch.ops.batches import map_tensors
from lrtorch.ops.precision import full_precision
from lrtorch.penalties import L1, Problem, Schatten
from lrtorch.solvers.loop import warn_if_unconverged

if not TYPE_CHECKING:
    import_extra("sklearn.base", "sklearn", "RobustPCA")
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

Array = NDArray[Any]
_HELD_ENTRIES, _HELD_ROWS = 2**22, 20  # partial_fit holds so many entries, or rows for each column
_REFIT_GROWTH = 1.25
_REFERENCE_ROWS, _NEIGHBOURS = 2048, 8
_REST_MARGIN = 4  # times what the components leave of nearly every cleaned row
_PIECE = 2**21  # entries at a time


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that outliers, gaps (NaN) and columns in different units do not sway.

    It fits the model of `decompose(X, noise="auto")`. Rows are samples.

    n_components: a number, or "auto" for those that stand out of the noise, and at least one.
    noise: "auto", or the noise's standard deviation.
    device: where torch does the work. Inputs, results and what is fitted are NumPy arrays.

    components_ (k, n): orthonormal, by falling explained_variance_ (k,).
    mean_, noise_level_ (n,): each column's, without its outliers.
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        noise: float | str = "auto",
        tol: float = TOLERANCE,
        max_iter: int = 500,
        device: str | torch.device = "cpu",
    ) -> None:
        self.n_components, self.noise = n_components, noise
        self.tol, self.max_iter, self.device = tol, max_iter, device

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Of a very long table, an even sample of the rows is enough, and is taken."""
        self._hold(self._checked(X, reset=True), reset=True)
        return self._refit()

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add rows to an even sample of bounded size, and fit again once enough are new.

        Enough is a quarter more than at the last fit, so the work grows with their logarithm.
        """
        first = not hasattr(self, "_held")
        self._hold(self._checked(X, reset=first), reset=first)
        small = self._held.size < _HELD_ENTRIES // 16
        due = first or small or self.n_samples_seen_ >= _REFIT_GROWTH * self._fitted_at
        return self._refit() if due else self

    def transform(self, X: Any) -> Array:
        """Each row's scores, once its own outliers and gaps are replaced by what the rest say."""
        check_is_fitted(self)
        rows = self._checked(X, reset=False)
        return np.asarray((self._explained(rows)[0] - self.mean_) @ self.components_.T, rows.dtype)

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(check_array(X) @ self.components_ + self.mean_)

    def score_samples(self, X: Any) -> Array:
        """Lower is more unusual: far from the nearest fitted rows, or off the components.

        It is -sqrt(d^2 + e^2). d is the mean distance to eight fitted rows, among scores of unit
        variance. e is how far what the components leave exceeds four times the usual.
        """
        check_is_fitted(self)
        _, scores, rest, _ = self._explained(self._checked(X, reset=False))
        reference, count = self._tensor(self._reference), min(_NEIGHBOURS + 1, len(self._reference))
        with full_precision(reference.device):
            pieces = self._tensor(scores).split(_PIECE // len(reference))
            nearest = torch.cat(
                [torch.cdist(x, reference).topk(count, largest=False)[0] for x in pieces]
            )
        # The very nearest is left out, since for a fitted row it is the row itself.
        distance = nearest[:, min(1, count - 1) :].mean(1).cpu().numpy()
        return np.asarray(-np.hypot(distance, (rest / self._usual_rest - 1).clip(0)))

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _checked(self, X: Any, reset: bool) -> Array:
        if isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(np.promote_types(X.dtype, np.float32)), np.nan)
        kinds = [np.float64, np.float32]
        return np.asarray(
            validate_data(self, X, reset=reset, dtype=kinds, ensure_all_finite="allow-nan")
        )

    def _hold(self, rows: Array, reset: bool) -> None:
        """Each row draws a number, and those with the lowest are held: the same in any chunks."""
        if reset:
            self._held, self._draws, self.n_samples_seen_ = rows[:0], np.empty(0), 0
        generator = np.random.Generator(np.random.PCG64(0).advance(self.n_samples_seen_))
        draws = np.r_[self._draws, generator.random(len(rows))]
        most = max(_HELD_ENTRIES // rows.shape[1], _HELD_ROWS * rows.shape[1])
        lowest, before = np.sort(np.argsort(draws)[:most]), len(self._held)
        old, new = lowest[lowest < before], lowest[lowest >= before] - before
        self._held, self._draws = np.concatenate([self._held[old], rows[new]]), draws[lowest]
        self.n_samples_seen_ += len(rows)

    def _tensor(self, array: Array) -> Tensor:
        try:
            return torch.tensor(np.ascontiguousarray(array, self._held.dtype), device=self.device)
        except (RuntimeError, AssertionError) as error:
            raise InputError(f"device={self.device!r} cannot be used: {error}") from None

    def _problem(self, rows: Array) -> Problem:
        data = self._tensor(rows)[None]
        return Problem(data, ~data.isnan() if np.isnan(rows).any() else None)

    def _solver(self, rank: int | None) -> WithNoise:
        terms = Schatten(1.0, 1), L1(1.0), None
        return WithNoise(*terms, rank, self.tol, self.max_iter, exact=rank is not None)

    def _refit(self) -> Self:
        rank, rows = None if self.n_components == "auto" else self.n_components, self._held
        if rank is not None:
            check_number("n_components", rank, least=1, most=min(rows.shape), whole=True)
        if self.noise != "auto":
            check_number("noise", self.noise, above=0)
        check_number("tol", self.tol, least=0)
        check_number("max_iter", self.max_iter, least=1, whole=True)
        problem, level = self._problem(rows), None
        if self.noise != "auto":
            level = torch.full_like(problem.data[:, :1], float(self.noise))
        with torch.no_grad(), full_precision(problem.data.device):
            model, status = self._solver(rank and int(rank)).fit(problem, level)[::3]  # type: ignore[arg-type]
            if not model.factors.gain.any():
                model, status = self._solver(1).fit(problem, level)[::3]
        warn_if_unconverged(status, self.tol, self.max_iter, grows=False)
        self._model: Model = map_tensors(Tensor.cpu, model)
        self.mean_, self.noise_level_ = (x[0, 0].cpu().numpy() for x in (model.mean, model.level))
        self.n_iter_, self._fitted_at = int(status.iterations), self.n_samples_seen_
        self._describe(rows[np.sort(np.argsort(self._draws)[: 4 * _REFERENCE_ROWS])])
        return self

    def _describe(self, rows: Array) -> None:
        """The model's directions are orthogonal over the noise; these are in the data's units."""
        self._spread = np.ones(1)
        explained, scores, _, rest = self._explained(rows)
        self._usual_rest = _REST_MARGIN * max(float(np.quantile(rest, 0.99)), 1.0)
        basis = np.linalg.qr((self._model.factors.components[0].numpy() * self.noise_level_).T).Q
        along = (explained - self.mean_) @ basis
        variance, rotation = np.linalg.eigh(along.T @ along / max(len(rows) - 1, 1))
        components = (basis @ rotation).T[::-1]
        largest = np.take_along_axis(components, np.abs(components).argmax(1)[:, None], 1)
        self.components_ = components * np.sign(largest)
        self.explained_variance_ = variance[::-1].clip(0)
        self.n_components_, self._spread = len(components), scores.std(0).clip(1)
        evenly = np.linspace(0, len(rows) - 1, min(len(rows), _REFERENCE_ROWS)).astype(int)
        self._reference = scores[evenly] / self._spread

    def _explained(self, rows: Array) -> list[Array]:
        """Each row's low-rank part; its scores; and the rest's size, with outliers and without."""
        solver, pieces = self._solver(None), []
        for some in np.array_split(rows, 1 + rows.size // _PIECE):
            problem = self._problem(some)
            model = map_tensors(lambda x: x.to(self.device), self._model)
            with torch.no_grad(), full_precision(problem.data.device):
                factors, fitted = model.factors, solver.rows(model, problem)
                raw = data = model.standardised(problem).data
                if problem.observed is not None:
                    raw = torch.where(problem.observed, data, fitted.fit)
                rows_twice = torch.cat([raw, fitted.fit.lerp(data, fitted.kept)])
                used, rows_twice = factors.components, (rows_twice - factors.mean) / factors.level
                scores = rows_twice @ used.mT
                rest = (rows_twice - scores @ used).square().mean(-1).sqrt()
                explained = model.mean + scores[1:] @ used * model.level
            pieces.append([x.cpu().numpy() for x in (explained[0], scores[0], *rest)])
        columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
        return [columns[0], columns[1] / self._spread, *columns[2:]]
