"""The former home of the response curves."""

from aisle.report.figures.responses import draw_responses, read_items

__all__ = ["draw_responses", "read_items"]
