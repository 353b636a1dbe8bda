"""Small targets in infrared frames, and their metrics."""

from lrtorch.infrared.detection import Detections, Detector
from lrtorch.infrared.metrics import InfraredMetrics
from lrtorch.infrared.model import InfraredModel, PatchImage, SmallTargetsModel, Targets
from lrtorch.infrared.sequence import MovingTargets, MovingTargetsModel
from lrtorch.infrared.temporal import Temporal
from lrtorch.infrared.tracks import Tracker

__all__ = [
    "Detections",
    "Detector",
    "InfraredMetrics",
    "InfraredModel",
    "MovingTargets",
    "MovingTargetsModel",
    "PatchImage",
    "SmallTargetsModel",
    "Targets",
    "Temporal",
    "Tracker",
]
