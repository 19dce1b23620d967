"""Which observations each step sees."""

import numpy as np

from aisle.streams import Stream, generator


def batch_rows(seed: int, rows: int, batch_size: int, steps: range) -> np.ndarray:
    """Row numbers, of shape (len(steps), batch_size), for steps counted from 0.

    Each epoch shuffles afresh and leaves out the rows that do not fill a batch. The result depends
    on the step alone, so a resumed run needs no sampler state.
    """
    if batch_size == rows:
        return np.tile(np.arange(rows), (len(steps), 1))
    per_epoch = rows // batch_size
    epochs = range(steps.start // per_epoch, (steps.stop - 1) // per_epoch + 1)
    orders = [generator(seed, Stream.BATCHES, epoch).permutation(rows) for epoch in epochs]
    batches = np.concatenate([order[: per_epoch * batch_size] for order in orders])
    first = steps.start % per_epoch
    return batches.reshape(-1, batch_size)[first : first + len(steps)]
