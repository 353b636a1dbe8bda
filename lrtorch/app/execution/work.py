"""What passes from decoding to solving to writing."""

from dataclasses import dataclass, field
from typing import Any

from lrtorch.app.inputs.items import Item
from lrtorch.app.tasks import Outcome
from lrtorch.io.source import Array, Picture


@dataclass
class Work:
    """One input, on its way."""

    item: Item
    stamp: str
    error: str = ""
    notes: list[str] = field(default_factory=list)
    image: Array | None = None
    picture: Picture | None = None  # as the file had it, for a cut-out
    glimpse: bytes = b""  # a JPEG of a frame, which a long clip has no room to keep whole
    given: Any = None
    outcome: Outcome | None = None
    time: float | None = None
    seconds: float = 0.0  # its share of its batch's solve, as if there were no cache
