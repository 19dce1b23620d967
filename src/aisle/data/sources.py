"""The data sets that `data.source` can name. Each function's arguments are its config keys."""

from collections.abc import Callable
from functools import partial

from aisle.data.dataset import Dataset
from aisle.data.images import FASHION_MNIST, MNIST, load_images
from aisle.data.tables.groups import load_groups
from aisle.data.tables.load import load_table
from aisle.data.tables.series import load_series

SOURCES: dict[str, Callable[..., Dataset]] = {
    "mnist": partial(load_images, MNIST),
    "fashion_mnist": partial(load_images, FASHION_MNIST),
    "table": load_table,
    "series": load_series,
    "groups": load_groups,
}
