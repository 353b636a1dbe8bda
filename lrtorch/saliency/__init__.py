"""Salient objects, and their metrics."""

from lrtorch.compat.head import Head
from lrtorch.imaging.objects import ObjectMetrics
from lrtorch.saliency.drawing import SuperpixelDecomposition
from lrtorch.saliency.features import ColourTexture, Dino
from lrtorch.saliency.metrics import SaliencyMetrics
from lrtorch.saliency.model import Saliency, SaliencyModel
from lrtorch.saliency.prior import BoundaryPrior, ConnectivityPrior, Prior, SemanticPrior
from lrtorch.saliency.refinement import MeanField, Refinement, Smoothing
from lrtorch.saliency.scene import Superpixels

__all__ = [
    "BoundaryPrior",
    "ColourTexture",
    "ConnectivityPrior",
    "Dino",
    "Head",
    "MeanField",
    "ObjectMetrics",
    "Prior",
    "Refinement",
    "Saliency",
    "SaliencyMetrics",
    "SaliencyModel",
    "SemanticPrior",
    "Smoothing",
    "SuperpixelDecomposition",
    "Superpixels",
]
