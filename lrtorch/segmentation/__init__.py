"""Segmentation by piecewise flat embedding, and its metrics."""

from lrtorch.segmentation.affinity import Affinity, PixelAffinity, SuperpixelAffinity
from lrtorch.segmentation.cuts import Cuts
from lrtorch.segmentation.hierarchy import Hierarchy
from lrtorch.segmentation.metrics import ContourMap, SegmentationMetrics
from lrtorch.segmentation.model import Segmentation, SegmentationModel
from lrtorch.segmentation.regions import Oversegmentation
from lrtorch.segmentation.starts import Eigenmaps, Start

__all__ = [
    "Affinity",
    "ContourMap",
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
