"""Load the data that a fit's config names, once for each command."""

import json
from functools import lru_cache

from aisle.data.dataset import Dataset
from aisle.data.own import as_dataset
from aisle.data.rows import layout
from aisle.data.sources import SOURCES
from aisle.data.tables.doubts import STORED
from aisle.data.tables.padding import laid_out
from aisle.errors import InputError, describe_error
from aisle.experiment.config.components import (
    call,
    locate,
)
from aisle.experiment.config.schema import Config
from aisle.experiment.config.validation import check_choice
from aisle.inference.latents import tensors_in
from aisle.streams import (
    Stream,
    every_generator_from,
    torch_seed,
)
from aisle.training.kinds import kind_of


def given_data(config: Config) -> Dataset | None:
    """The data set in the form that the model takes, or None if the model draws its own."""
    dataset = _load_once(section := json.dumps([config.data, STORED.get()], sort_keys=True))
    model, source = locate("model", config.model), config.data.get("source")
    if (needed := getattr(model, "data_source", None)) and source != needed:
        raise InputError(f"This model reads its data with data={needed}. Choose that.")
    if dataset and source == "groups":
        # The mark is not inherited, since a user's subclass may read the padded tensors.
        parts = model, locate("proposal", config.proposal)
        may_pack = all(getattr(part, "__dict__", {}).get("takes_packed_groups") for part in parts)
        return _lay_out_once(section, may_pack, kind_of(model).has_local_particles)
    if dataset is None or not getattr(model, "takes_columns", False):
        return dataset
    if len(tensors_in(dataset.train)) > 1:
        raise InputError(
            f"This model takes one tensor, but a row of the data is {layout(dataset.train)}. "
            "Leave out the labels, or use a model of your own."
        )
    return dataset.flattened


def forget_data() -> None:
    _load_once.cache_clear()
    _lay_out_once.cache_clear()


@lru_cache(maxsize=4)
def _lay_out_once(section: str, may_pack: bool, one_row: bool) -> Dataset:
    dataset = _load_once(section)
    assert dataset
    return laid_out(dataset, may_pack, one_row)


@lru_cache(maxsize=4)
def _load_once(section: str) -> Dataset | None:
    options, _ = json.loads(section)
    if "_target_" not in options:
        check_choice("data.source", options.get("source"), ("synthetic", *SOURCES))
        built_in = SOURCES.get(options.pop("source"), lambda: None)
        dataset: Dataset | None = call("data", built_in, options, {})
        return dataset
    function = locate("data", options)
    target = options.pop("_target_")
    try:
        with every_generator_from(torch_seed(0, Stream.SPLIT)):  # the same splits for every seed
            return as_dataset(call("data", function, options, {}))
    except InputError as error:
        raise InputError(f"{target}: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"{target} failed: {describe_error(error)}.") from error
