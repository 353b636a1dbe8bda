"""lrtorch inside training code: a transform, a dataset with a cache, and a frozen holder."""

from lrtorch.training.dataset import PseudoLabelDataset
from lrtorch.training.labelling import Frozen
from lrtorch.training.transform import PseudoLabel

__all__ = ["Frozen", "PseudoLabel", "PseudoLabelDataset"]
