"""One look for every figure, and one colour and marker for each estimator."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import seaborn as sns
from matplotlib.colors import to_rgb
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
FAR_ENOUGH = 0.23  # in Oklab, for two thin lines to be told apart at a glance
# Ottosson's Oklab: from linear sRGB to cone responses, and from their cube roots to L, a and b.
_TO_CONES = [[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]]
_TO_LAB = [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    figure: Figure


class Styles:
    """Line styles for a whole report, so that a line looks the same in each of its figures."""

    def __init__(self, names: Mapping[str, str] | None = None, shown: Iterable[str] = ()) -> None:
        self._names = {key: look.name for key, look in BUILT_IN.items()} | dict(names or {})
        self._built_in = [BUILT_IN[name] for name in shown if name in BUILT_IN]
        self._own: dict[str, Look] = {}
        self._variants: dict[str, list[str]] = {}

    def name(self, estimator: str) -> str:
        return self._names.get(estimator, estimator)

    def look(self, estimator: str) -> Look:
        if estimator not in BUILT_IN and estimator not in self._own:
            self._own[estimator] = self._new_look(estimator)
        return BUILT_IN.get(estimator) or self._own[estimator]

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

    def _new_look(self, estimator: str) -> Look:
        """The first colour that is far enough from those in the report, or else the farthest.

        The name says where the search starts, so that a look mostly lasts from report to report.
        """
        count = len(USERS_COLOURS)
        first, lap = zlib.crc32(estimator.encode()), len(self._own) // count
        others = [*self._built_in, *(look for look in self._own.values() if look.dash == lap)]

        def clearance(place: int) -> float:
            return min([FAR_ENOUGH, *(_distance(USERS_COLOURS[place], o.colour) for o in others)])

        place = max(((first + i) % count for i in range(count)), key=clearance)
        return Look(estimator, USERS_COLOURS[place], MARKERS[(place + lap) % len(MARKERS)], lap)


def _distance(*colours: str) -> float:
    """How different two colours look."""
    linear = np.transpose([to_rgb(colour) for colour in colours]) ** 2.2
    return float(np.linalg.norm(np.diff(_TO_LAB @ np.cbrt(_TO_CONES @ linear))))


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
