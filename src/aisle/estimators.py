"""More estimators for `aisle.estimate`. docs/estimators.md says which to choose."""

from aisle.inference.estimators.catalogue import (
    ciwae,
    dreg_alpha,
    grouped,
    jackknife,
    miwae,
    ovis,
    piwae,
    sleep,
    tvo,
    vr_iwae,
)

__all__ = [
    "ciwae",
    "dreg_alpha",
    "grouped",
    "jackknife",
    "miwae",
    "ovis",
    "piwae",
    "sleep",
    "tvo",
    "vr_iwae",
]
