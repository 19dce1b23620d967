"""One look for every figure, and one colour and marker for each estimator."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib.style
import seaborn as sns
from matplotlib.figure import Figure

DASHES: list[Any] = ["-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (8, 2))]
MARKERS = "osD^vPX<>ph*"


class Look(NamedTuple):
    name: str
    colour: str
    marker: str
    dash: int = 0


# All the colours in this file lie far apart in Oklab. Estimators that can coincide differ in
# their dashes or markers too, so that each shows through the other.
BUILT_IN = {
    "iwae": Look("IWAE", "#949494", "o"),
    "aisle_kl": Look("AISLE-KL", "#0173b2", "s"),
    "aisle_chi2": Look("AISLE-χ²", "#56b4e9", "D", 1),
    "aisle_kl_norep": Look("AISLE-KL-NOREP", "#d55e00", "^"),
    "aisle_chi2_norep": Look("AISLE-χ²-NOREP", "#e6ab02", "v", 1),
    "rws_dreg": Look("RWS-DReG", "#029e73", "P"),
    "iwae_stl": Look("IWAE-STL", "#0000b2", "<", 2),
    "iwae_dreg": Look("IWAE-DReG", "#111111", "X", 3),
    "iwae_gdreg": Look("IWAE-GDReG", "#00ccee", "P", 1),
    "rws": Look("RWS", "#cc0000", ">"),
    "vimco": Look("VIMCO", "#cc78bc", "p"),
    "reinforce": Look("REINFORCE", "#735973", "h"),
    "exclusive_kl": Look("Exclusive KL", "#b2bfb2", "*", 2),
    "elbo": Look("ELBO", "#7733ff", "h", 1),
    "miwae": Look("MIWAE", "#007300", "D"),
    "piwae": Look("PIWAE", "#e533bf", "^"),
    "ciwae": Look("CIWAE", "#994c19", "s"),
    "vr_iwae": Look("VR-IWAE", "#bfb2f2", "v"),
    "jackknife": Look("Jackknife", "#99b266", "<"),
    "dreg_alpha": Look("DReG(α)", "#594099", ">"),
    "ovis": Look("OVIS", "#0059f2", "X"),
    "tvo": Look("TVO", "#005959", "*"),
    "sleep": Look("Wake-sleep", "#00a600", "o"),
    "grouped": Look("Grouped", "#f25973", "P"),
    "aisle_alpha": Look("AISLE-α", "#99408c", "o"),
    "aisle_alpha_norep": Look("AISLE-α-NOREP", "#bf66f2", "h"),
    "aisle_f": Look("AISLE-f", "#403340", "p"),
    "aisle_f_norep": Look("AISLE-f-NOREP", "#b26673", "D"),
}
USERS_COLOURS = (
    *("#730066", "#4c00cc", "#66d900", "#cc0066", "#594c00", "#a626cc"),
    *("#003373", "#8c0000", "#7f73f2", "#4cd9b2", "#8c7f00", "#f2998c"),
)


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    figure: Figure


class Styles:
    """Line styles for a whole report, so that a line looks the same in each of its figures."""

    def __init__(self, names: Mapping[str, str] | None = None) -> None:
        self._names = {key: look.name for key, look in BUILT_IN.items()} | dict(names or {})
        self._places: dict[str, int] = {}
        self._variants: dict[str, list[str]] = {}

    def name(self, estimator: str) -> str:
        return self._names.get(estimator, estimator)

    def look(self, estimator: str) -> Look:
        return BUILT_IN.get(estimator) or self._users_look(estimator)

    def line(self, estimator: str, variant: str = "") -> dict[str, Any]:
        look = self.look(estimator)
        variants = self._variants.setdefault(estimator, [])
        if variant not in variants:
            variants.append(variant)
        shift = variants.index(variant)
        return {
            "color": look.colour,
            "linestyle": DASHES[(look.dash + shift) % len(DASHES)],
            "marker": MARKERS[(MARKERS.index(look.marker) + shift) % len(MARKERS)],
        }

    def _users_look(self, estimator: str) -> Look:
        """Pick a look by the estimator's name, so that it lasts from report to report."""
        count = len(USERS_COLOURS)
        if estimator not in self._places:
            first, lap = zlib.crc32(estimator.encode()), len(self._places) // count
            places: Iterable[int] = (lap * count + (first + i) % count for i in range(count))
            self._places[estimator] = next(p for p in places if p not in self._places.values())
        lap, place = divmod(self._places[estimator], count)
        return Look(estimator, USERS_COLOURS[place], MARKERS[(place + lap) % len(MARKERS)], lap)


@contextmanager
def theme() -> Iterator[None]:
    """Use the report's matplotlib settings within the block."""
    own: Any = {
        "text.parse_math": False,  # a user's label with dollar signs is text, not a formula
        "pdf.fonttype": 42,
        "grid.color": "0.92",
        "grid.linewidth": 0.6,
        "lines.linewidth": 1.2,
        "lines.markersize": 4,
        "lines.markeredgewidth": 0,
        "axes.formatter.useoffset": False,
        "axes.titlepad": 3,
        **dict.fromkeys(("xtick.major.size", "ytick.major.size"), 0),
        **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize", "legend.fontsize"), 8),
        **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), 7.5),
    }
    # From matplotlib's defaults, whatever the user's matplotlibrc holds.
    with matplotlib.style.context({**sns.axes_style("whitegrid"), **own}, after_reset=True):
        yield
