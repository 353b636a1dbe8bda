"""What moves in a clip, and its metrics."""

from lrtorch.foreground.background import Evidence
from lrtorch.foreground.metrics import ForegroundMetrics
from lrtorch.foreground.model import ForegroundModel
from lrtorch.foreground.scene import Foreground
from lrtorch.foreground.stream import Stream

__all__ = ["Evidence", "Foreground", "ForegroundMetrics", "ForegroundModel", "Stream"]
