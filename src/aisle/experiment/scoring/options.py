"""The options of aisle-score. It imports no torch, so that --help answers at once."""

import re
from dataclasses import dataclass, field, fields
from typing import Any

from aisle.errors import InputError
from aisle.experiment.config.schema import REFERENCES

SCORES = ("tight", "gaps", "pareto_k", "gradients", "snr")
WORDS = ("reference", "estimators", "K", "device")  # the other options are counts
ROWS = 200
TIMES_K, FEWEST_PARTICLES = 10, 10_000
_LEAST = {"chains": 2, "steps": 0}  # of the others, 1
# As in docs/configuration.md, and within the library's own limits.
_MOST = {
    "rows": 10**8,
    "chains": 10**6,
    "steps": 10**6,
    "leapfrogs": 10**4,
    "particles": 10**8,
    "refit_steps": 10**6,
}


def _option(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Options:
    rows: int | None = _option(
        None, f"of each split (default: {ROWS}, or all for an exact score or your own)"
    )
    chains: int = _option(8, "annealed for each row")
    steps: int = _option(100, "of annealing; 0 takes a larger K instead")
    leapfrogs: int = _option(5, "in each of those steps")
    particles: int | None = _option(
        None, f"of a larger K (default: {TIMES_K} times evaluation_K, or {FEWEST_PARTICLES:,})"
    )
    refit_steps: int = _option(300, "in which gaps refits q to a row")
    reference: str | None = _option(
        None, f"for the gradients' bias: {', '.join(REFERENCES)} (default: the run's own)"
    )
    estimators: str = _option("iwae,iwae_dreg,aisle_kl,rws", "for snr: names, or FILE.OBJECT")
    K: str = _option("2,8,32,128", "for snr")
    device: str = _option("auto", "auto, cpu, cuda or cuda:N")

    def __post_init__(self) -> None:
        if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", str(self.device)):
            raise InputError(f"Unknown device {self.device!r}. Choose auto, cpu, cuda or cuda:N.")
        if not re.fullmatch(r"[1-9]\d{0,5}(,[1-9]\d{0,5})*", str(self.K)):
            raise InputError(
                f"K lists whole numbers below a million, as in 2,8,32, not {self.K!r}."
            )
        if not re.fullmatch(r"[\w.]+(,[\w.]+)*", str(self.estimators)):
            raise InputError(f"estimators lists names, as in iwae,rws, not {self.estimators!r}.")
        if self.reference not in (None, *REFERENCES):
            raise InputError(
                f"Unknown reference {self.reference!r}. Choose {', '.join(REFERENCES)}."
            )
        for option in (option for option in fields(self) if option.name not in WORDS):
            value, least = getattr(self, option.name), _LEAST.get(option.name, 1)
            if value is not option.default and not (type(value) is int and value >= least):
                raise InputError(
                    f"{option.name} must be a whole number of {least} or more, not {value!r}."
                )
            if type(value) is int and value > (most := _MOST[option.name]):
                raise InputError(
                    f"{option.name} may be at most {most:,}, not {value:,}: more would take too "
                    f"much memory or time. Lower {option.name}."
                )
