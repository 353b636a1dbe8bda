"""Small targets in infrared frames, and their metrics."""

from lrtorch.infrared.detection import Detections, Detector
from lrtorch.infrared.metrics import InfraredMetrics
from lrtorch.infrared.model import InfraredModel, Targets
from lrtorch.infrared.separation import PatchImage

__all__ = ["Detections", "Detector", "InfraredMetrics", "InfraredModel", "PatchImage", "Targets"]
