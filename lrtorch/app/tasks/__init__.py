"""What differs between the three tasks, as far as files and reports go."""

from lrtorch.app.tasks.base import Outcome, Task
from lrtorch.app.tasks.infrared import InfraredTask
from lrtorch.app.tasks.saliency import SaliencyTask
from lrtorch.app.tasks.segmentation import SegmentationTask

TASKS: dict[str, Task] = {
    "saliency": SaliencyTask(),
    "infrared": InfraredTask(),
    "segmentation": SegmentationTask(),
}
__all__ = ["TASKS", "Outcome", "Task"]
