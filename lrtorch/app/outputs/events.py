"""The stretches of each clip in which something moves."""

from collections.abc import Iterator

from lrtorch.app.inputs import Item
from lrtorch.io.tables import Row

FILE = "events.csv"
COLUMNS = ("clip", "first_frame", "last_frame", "start", "end", "largest_area", "first_name")
_LONGEST_PAUSE = 5  # frames, within one event


def events_of(items: list[Item], rows: list[Row]) -> list[Row]:
    """Frames count from 0, in the whole clip. What shows in a single frame is no event."""
    events = []
    for places in _stretches(items, rows):
        first, last = places[0], places[-1]
        if first < last:
            values = (
                items[first].clip,
                items[first].number - 1,
                items[last].number - 1,
                *(_seconds(rows[at]) for at in (first, last)),
                max(rows[at]["moving"] for at in places),
                rows[first]["name"],
            )
            events.append(dict(zip(COLUMNS, values, strict=True)))
    return events


def _stretches(items: list[Item], rows: list[Row]) -> Iterator[list[int]]:
    places: list[int] = []
    for at, row in enumerate(rows):
        if not row.get("moving"):
            continue
        if places and (
            at - places[-1] > _LONGEST_PAUSE + 1 or items[at].clip != items[places[0]].clip
        ):
            yield places
            places = []
        places.append(at)
    if places:
        yield places


def _seconds(row: Row) -> str:
    """As text, since a table rounds its numbers to six digits. A folder of pictures has none."""
    return str(row.get("time", ""))
