"""A table that is written again for each new trail, and so keeps the text of the rows that have not changed."""

from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.events.detection import Detection
from lfda_stream.results.store_tables import write_trail_table
from lfda_stream.results.table_columns import TRAIL_COLUMNS, trail_row
from lfda_stream.results.table_files import csv_heading, csv_line


class TableFile:
    """Only a CSV is made of lines that stand alone. The other formats are made anew each time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: dict[str, tuple[Detection, str]] = {}  # by the trail's id

    def write(self, detections: list[Detection]) -> None:
        """Replace the file with the table of these trails."""
        if self._path.suffix.lower() != ".csv":
            write_trail_table(self._path, detections)
            return
        self._lines = {found.trail_id: (found, self._line(found)) for found in detections}
        text = csv_heading(TRAIL_COLUMNS) + "".join(line for _, line in self._lines.values())
        with atomic.replacing(self._path.resolve()) as scratch:
            scratch.write_bytes(text.encode())

    def _line(self, found: Detection) -> str:
        before, line = self._lines.get(found.trail_id, (None, ""))
        if before and before.trail is found.trail and _gathered_facts(before) == _gathered_facts(found):
            return line
        return csv_line(TRAIL_COLUMNS, trail_row(found))


def _gathered_facts(found: Detection) -> tuple[object, ...]:
    """What later trails can change about an earlier one."""
    return found.event_id, found.fixed, found.identity
