"""The former home of `theme`."""

from aisle.report.figures.style import theme

__all__ = ["theme"]
