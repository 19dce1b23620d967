"""More estimators for `aisle.estimate`. docs/estimators.md says which to choose."""

from aisle.inference.catalogue import (
    ciwae,
    dreg_alpha,
    grouped,
    jackknife,
    miwae,
    ovis,
    piwae,
    tvo,
    vr_iwae,
)
from aisle.inference.sleep import sleep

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
