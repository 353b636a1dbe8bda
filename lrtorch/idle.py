"""Config keys that a model accepts, but that nothing reads under its other settings."""

from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from lrtorch.config import Config, flatten


class _Model:
    """A model's config, to ask questions of. A part that is an object is its own value."""

    def __init__(self, config: Config) -> None:
        self._values = dict(flatten(config))

    def __getitem__(self, key: str) -> Any:
        return self._values.get(key)

    def is_a(self, *classes: str, part: str = "") -> bool:
        target = self[f"{part}._target_" if part else "_target_"]
        return str(target).rpartition(".")[2] in classes

    @property
    def has_a_head(self) -> bool:
        return self["head"] not in (None, "none")

    def lacks(self, part: str) -> bool:
        return self[part] is None and self[f"{part}._target_"] is None


class _Rule(NamedTuple):
    keys: str  # patterns, with spaces between them
    applies: Callable[[_Model], bool]
    condition: str
    instead: str

    def covers(self, key: str, model: _Model) -> bool:
        named = any(fnmatchcase(key, pattern) for pattern in self.keys.split())
        return named and self.applies(model)


_INFRARED = "InfraredModel", "SmallTargetsModel"
_RULES = (
    _Rule(
        "low_rank* sparse* graph* patches* prior_on_* graph_on tree_levels",
        lambda model: model.is_a("SaliencyModel", *_INFRARED) and model.lacks("solver"),
        "with no solver",
        "choose a solver, or a model that has one",
    ),
    _Rule(
        "filter",
        lambda model: not model.lacks("solver"),
        "with a solver",
        "set solver=none",
    ),
    _Rule(
        "graph_on",
        lambda model: model.lacks("graph") or model.is_a("NeighbourEnsemble", part="graph"),
        "unless a term uses the superpixels' graph",
        "set graph=laplacian",
    ),
    _Rule(
        "tree_levels",
        lambda model: not model.is_a("TreeNorm", part="sparse"),
        "unless the sparse term is a tree",
        "set sparse=tree",
    ),
    _Rule(
        "solver.l1_steps",
        lambda model: model["solver.p"] != 1,
        "unless solver.p is 1",
        "use solver.max_iter",
    ),
    _Rule(
        "prior_on_*",
        lambda model: model.lacks("prior"),
        "with no prior",
        "choose a prior, or pass one to predict",
    ),
    _Rule(
        "low_rank.weight sparse.weight",
        lambda model: model.is_a("ForegroundModel"),
        "in foreground, where the noise sets each term's step",
        "use evidence.threshold",
    ),
    _Rule(
        "detector*",
        lambda model: model.is_a("SmallTargetsModel") and model.has_a_head,
        "with a head, which takes the detector's place",
        "use min_probability",
    ),
    _Rule(
        "min_probability",
        lambda model: not model.has_a_head,
        "with no head",
        "use detector.min_score",
    ),
    _Rule(
        "sparse*",
        lambda model: model.is_a("ForegroundModel") and model.has_a_head,
        "with a head, which needs only to know where the sparse term cuts",
        "it shapes the map under head=none",
    ),
    _Rule(
        "low_rank.method sparse.nonnegative",
        lambda model: model.is_a("ForegroundModel"),
        "in foreground, which takes only a term's step on sizes",
        "low_rank.p and low_rank.rank do",
    ),
    _Rule(
        "low_rank.weight low_rank.method low_rank.rank sparse.weight sparse.nonnegative sparse.q "
        "sparse.epsilon patches* solver* detector* repair",
        lambda model: model.is_a("MovingTargetsModel"),
        "on frames that can be aligned, where the noise sets each term's step",
        "use tracker.threshold",
    ),
    _Rule(
        "low_rank.rank",
        lambda model: (
            model["low_rank.method"] in ("svd", "gram")
            and not model.is_a("FactoredSchatten", part="low_rank")
            and not model.is_a("ForegroundModel")
        ),
        "with this low_rank.method",
        "set low_rank.method=subspace",
    ),
    _Rule(
        "low_rank.term.rank",
        lambda model: model["low_rank.term.method"] in ("svd", "gram"),
        "with this low_rank.term.method",
        "set low_rank.term.method=subspace",
    ),
    _Rule(
        "low_rank.zero_copies low_rank.method",
        lambda model: model.is_a("FactoredSchatten", part="low_rank") and model["low_rank.p"] == 1,
        "at low_rank.p=1, where neither factor has a nuclear norm",
        "set low_rank.p to 0.667 or 0.5",
    ),
    _Rule(
        "low_rank.penalty.nonnegative",
        lambda model: True,
        "on singular values, which are never negative",
        "sparse.nonnegative keeps the sparse part positive",
    ),
    _Rule(
        "low_rank.height",
        lambda model: model.is_a(*_INFRARED),
        "in an infrared model, which sets it for each frame",
        "use patches.size",
    ),
    _Rule(
        "graph.cg_steps",
        lambda model: model["graph.method"] == "cholesky",
        "with graph.method=cholesky",
        "set graph.method=cg",
    ),
    _Rule(
        "solver.graph_first",
        lambda model: model.lacks("graph"),
        "with no graph term",
        "it is for the saliency models that have one",
    ),
    _Rule(
        "solver.alpha solver.epsilon solver.absolute",
        lambda model: model["solver.p"] == 1 or model["solver.reweightings"] == 1,
        "unless the edges are reweighted",
        "set solver.p under 1, and solver.reweightings over 1",
    ),
    _Rule(
        "detector.deviations",
        lambda model: model["detector.outline"] == "grown",
        "with detector.outline=grown",
        "use detector.min_score, or set detector.outline=threshold",
    ),
    _Rule(
        "level",
        lambda model: model["segments"] is not None,
        "while segments is given",
        "set segments=null, in a model with a hierarchy",
    ),
    _Rule(
        "affinity.features affinity.distant start.components hierarchy.features",
        lambda model: model.is_a("SegmentationModel") and model.lacks("features"),
        "without learnt features",
        "choose features=dino, or pass features to predict",
    ),
    _Rule(
        "start.method start.channels",
        lambda model: not model.lacks("features") and bool(model["start.components"]),
        "while the start is the learnt features' principal components",
        "set start.components=0",
    ),
)


def idle_settings(config: Config, keys: Iterable[str]) -> Iterator[tuple[str, str, str]]:
    """Each of the `keys` that has no effect in this model, when that is so, and what would."""
    model = _Model(config)
    for key in keys:
        turned_off = key in config and model.lacks(key)
        rule = next((each for each in _RULES if each.covers(key, model)), None)
        if rule is not None and not turned_off:
            yield key, rule.condition, rule.instead
