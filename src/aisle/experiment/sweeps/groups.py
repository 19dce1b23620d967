"""Group the cells that draw the same noise, so that one job steps them together."""

import math
from collections import defaultdict

from aisle.experiment.runs.cell import Cell

# Below this, a group spends a quarter of its time or more on the noise.
SMALLEST_WORTHWHILE = 6


def make_groups(cells: dict[int, Cell], workers: int) -> list[list[int]]:
    """For several workers, the longest come first, and none is so long that the rest must wait."""
    alike: dict[object, list[int]] = defaultdict(list)
    for index, cell in cells.items():
        alike[cell.task.shared_noise(cell.config) or index].append(index)
    seconds = {i: cell.task.expected_seconds(cell.config) for i, cell in cells.items()}
    each_workers_share, groups = sum(seconds.values()) / workers, []
    for members in alike.values():
        first = cells[members[0]]
        parts = math.ceil(len(members) / first.task.largest_group(first.config))
        if workers > 1:
            shares = sum(seconds[i] for i in members) / each_workers_share
            finer = min(math.ceil(2 * shares), len(members) // SMALLEST_WORTHWHILE)
            parts = min(max(parts, round(shares), finer), len(members))
        if parts > 1:
            members.sort(key=seconds.__getitem__)  # so that the parts take equally long
        groups += [members[start::parts] for start in range(parts)]
    if workers > 1:
        groups.sort(key=lambda group: -sum(seconds[i] for i in group))
    return groups
