"""From the superpixels' features and prior to raw scores, by the decomposition."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from lrtorch.errors import check_choice, check_flag, check_number, check_part
from lrtorch.imaging.statistics import colour_varies, min_max, weighted_means
from lrtorch.ops.graph import Graph
from lrtorch.penalties import Term
from lrtorch.saliency.features import Features
from lrtorch.saliency.prior import PriorMaps
from lrtorch.saliency.scene import Scene
from lrtorch.solvers import Admm, Status

_CENTRING_POWER = 4
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class Separation:
    """min f(L) + sum_j w_j g(S_j) + h(S)  subject to  F = L + S;  saliency is |S_j|_1.

    f, g and h are `low_rank`, `sparse` and `graph`. Column j of F holds superpixel j's features.
    Its prior p enters as F_j * p^prior_on_features and as w_j = (1 - p)^prior_on_weights. With
    `centred`, the likely background's mean is taken from F first. With no solver, S = F * p.

    graph_on: "colour" is the graph of SMD's code, and "features" the one that the papers print.
    tree_levels: 4, or 5 for DNN-EMR's tree.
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

    def __post_init__(self) -> None:
        check_part("low_rank", self.low_rank, Term)
        check_part("sparse", self.sparse, Term)
        check_part("graph", self.graph, Term | None)
        check_part("solver", self.solver, Admm | None)
        check_number("prior_on_features", self.prior_on_features, least=0)
        check_number("prior_on_weights", self.prior_on_weights, least=0)
        check_flag("centred", self.centred)
        check_choice("graph_on", self.graph_on, ("colour", "features"))
        check_number("tree_levels", self.tree_levels, least=4, most=5, whole=True)

    @classmethod
    def of(cls, model: object) -> "Separation":
        """From a model's attributes, which its user may have changed."""
        return cls(*(getattr(model, field.name) for field in fields(cls)))

    def __call__(
        self, scene: Scene, features: Features, belief: PriorMaps | None
    ) -> tuple[Tensor, Status]:
        """The superpixels' raw scores (B, n) in [0, 1], and how each solve ended."""
        matrix = features.matrix * colour_varies(scene.lab)[..., None]
        prior = None if belief is None else belief.foreground[:, None]
        doubt = torch.ones_like(matrix[:, :1]) if prior is None else 1 + _LEAST_WEIGHT - prior
        if self.centred:
            matrix = matrix - weighted_means(matrix, doubt**_CENTRING_POWER)[0]
        if self.solver is None:
            return _scores(matrix if prior is None else matrix * prior), Status.at_once(matrix)
        if prior is not None and self.prior_on_features:
            matrix = matrix * prior**self.prior_on_features
        low_rank = self.low_rank
        if features.maps is not None:  # the caller's own may have few channels
            low_rank = low_rank.within_rank(matrix.shape[1])
        needs = (*low_rank.needs, *self.sparse.needs, *(self.graph.needs if self.graph else ()))
        parts = self.solver.solve(
            matrix,
            low_rank,
            self.sparse,
            self.graph,
            graph=self._graph(scene, features) if "graph" in needs else None,
            groups=scene.tree(self.tree_levels) if "groups" in needs else None,
            column_weights=doubt**self.prior_on_weights,
        )
        return _scores(parts.sparse), parts.status

    def _graph(self, scene: Scene, features: Features) -> Graph:
        if self.graph_on == "colour":
            return scene.graph
        return scene.feature_graph(features.matrix)


def _scores(sparse: Tensor) -> Tensor:
    return min_max(sparse.abs().sum(1))
