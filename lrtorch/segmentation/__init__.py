"""Segmentation by piecewise flat embedding, and its metrics."""

from lrtorch.segmentation.affinity import Affinity, PixelAffinity, SuperpixelAffinity
from lrtorch.segmentation.cuts import Cuts
from lrtorch.segmentation.hierarchy import Hierarchy
from lrtorch.segmentation.metrics import SegmentationMetrics
from lrtorch.segmentation.model import Segmentation, SegmentationModel
from lrtorch.segmentation.regions import Oversegmentation
from lrtorch.segmentation.starts import Eigenmaps, Start

__all__ = [
    "Affinity",
    "Cuts",
    "Eigenmaps",
    "Hierarchy",
    "Oversegmentation",
    "PixelAffinity",
    "Segmentation",
    "SegmentationMetrics",
    "SegmentationModel",
    "Start",
    "SuperpixelAffinity",
]
