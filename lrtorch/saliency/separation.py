"""The decompose stage: from the superpixels' features and prior to raw scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.errors import check_choice, check_flag, check_number, check_part
from lrtorch.imaging.statistics import min_max, weighted_means
from lrtorch.ops.graph import Graph
from lrtorch.parts import Unused
from lrtorch.penalties import Term
from lrtorch.saliency.description import Description
from lrtorch.saliency.features import Features
from lrtorch.saliency.scene import Scene
from lrtorch.solvers import Admm, Status

_CENTRING_POWER = 4  # of 1 - prior, which weighs the background's mean


class Separated(NamedTuple):
    """What the decomposition found."""

    scores: Tensor  # (B, n) in [0, 1]
    status: Status


@dataclass(frozen=True)
class Separation:
    """min f(L) + sum_j w_j g(S_j) + h(S)  subject to  F = L + S;  saliency is |S_j|_1.

    f, g and h are `low_rank`, `sparse` and `graph`. Column j of F holds superpixel j's features.
    Its prior p enters as F_j * p^prior_on_features and as
    w_j = (1 + prior_margin - p)^prior_on_weights.
    With `centred`, the likely background's mean is taken from F first. With no solver, S = F * p.
    """

    low_rank: Term
    sparse: Term
    graph: Term | None
    solver: Admm | None
    prior_on_features: float
    prior_on_weights: float
    centred: bool
    graph_on: str = "colour"
    tree_levels: int = 4
    prior_margin: float = 0.01

    def __post_init__(self) -> None:
        check_part("low_rank", self.low_rank, Term)
        check_part("sparse", self.sparse, Term)
        check_part("graph", self.graph, Term | None)
        check_part("solver", self.solver, Admm | None)
        check_number("prior_on_features", self.prior_on_features, least=0)
        check_number("prior_on_weights", self.prior_on_weights, least=0)
        check_number("prior_margin", self.prior_margin, least=0)
        check_flag("centred", self.centred)
        check_choice("graph_on", self.graph_on, ("colour", "features"))
        check_number("tree_levels", self.tree_levels, least=4, most=5, whole=True)

    def unused_settings(self) -> Iterator[Unused]:
        """Those that have no effect under the others."""
        if self.solver is None:
            keys = "low_rank sparse graph prior_on_features prior_on_weights graph_on tree_levels"
            yield Unused(keys, "with no solver", "choose a solver, or a model that has one")
        if not self.centred and (self.solver is None or not self.prior_on_weights):
            condition = "unless the prior weighs the sparse term or the mean"
            yield Unused("prior_margin", condition, "set prior_on_weights")
        if self.graph is None:
            yield Unused("solver.graph_first", "with no graph term", "set graph=laplacian")
        if "graph" not in self.needs():
            condition = "unless a term uses the superpixels' graph"
            yield Unused("graph_on", condition, "set graph=laplacian")
        if "groups" not in self.needs():
            yield Unused("tree_levels", "unless the sparse term is a tree", "set sparse=tree")

    def __call__(self, description: Description) -> Separated:
        """Decompose each image's features."""
        scene = description.scene
        features = description.features
        matrix = features.matrix * scene.varies[..., None]
        prior = None if description.prior is None else description.prior.foreground[:, None]
        doubt = torch.ones_like(matrix[:, :1]) if prior is None else 1 + self.prior_margin - prior
        if self.centred:
            matrix = matrix - weighted_means(matrix, doubt**_CENTRING_POWER)[0]
        if self.solver is None:
            sparse = matrix if prior is None else matrix * prior
            return Separated(_scores(sparse), Status.at_once(matrix))
        if prior is not None and self.prior_on_features:
            matrix = matrix * prior**self.prior_on_features
        low_rank = self.low_rank
        if features.maps is not None:  # the caller's own may have few channels
            low_rank = low_rank.within_rank(matrix.shape[1])
        needs = self.needs()
        parts = self.solver.solve(
            matrix,
            low_rank,
            self.sparse,
            self.graph,
            graph=self._graph(scene, features) if "graph" in needs else None,
            groups=scene.tree(self.tree_levels) if "groups" in needs else None,
            column_weights=doubt**self.prior_on_weights,
        )
        return Separated(_scores(parts.sparse), parts.status)

    def needs(self) -> set[str]:
        """What the terms need of the scene: "graph", "groups", both or neither."""
        terms = filter(None, (self.low_rank, self.sparse, self.graph))
        return {need for term in terms for need in term.needs}

    def _graph(self, scene: Scene, features: Features) -> Graph:
        if self.graph_on == "colour":
            return scene.graph
        return scene.feature_graph(features.matrix)


def _scores(sparse: Tensor) -> Tensor:
    return min_max(sparse.abs().sum(1))
