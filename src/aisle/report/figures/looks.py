"""One look for every figure, and one colour and marker for each estimator."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib.style
import seaborn as sns
from matplotlib.figure import Figure

from aisle.report.style import Style
from aisle.report.words import Words

DASHES: list[Any] = ["-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (8, 2))]
MARKERS = "osD^vPX<>ph*"


class Look(NamedTuple):
    colour: str
    marker: str
    dash: int = 0


# All the colours in this file lie far apart in Oklab. Estimators that can coincide differ in
# their dashes or markers too, so that each shows through the other.
BUILT_IN = {
    "iwae": Look("#949494", "o"),
    "aisle_kl": Look("#0173b2", "s"),
    "aisle_chi2": Look("#56b4e9", "D", 1),
    "aisle_kl_norep": Look("#d55e00", "^"),
    "aisle_chi2_norep": Look("#e6ab02", "v", 1),
    "rws_dreg": Look("#029e73", "P"),
    "iwae_stl": Look("#0000b2", "<", 2),
    "iwae_dreg": Look("#111111", "X", 3),
    "iwae_gdreg": Look("#00ccee", "P", 1),
    "rws": Look("#cc0000", ">"),
    "vimco": Look("#cc78bc", "p"),
    "reinforce": Look("#735973", "h"),
    "exclusive_kl": Look("#b2bfb2", "*", 2),
    "elbo": Look("#7733ff", "h", 1),
    "miwae": Look("#007300", "D"),
    "piwae": Look("#e533bf", "^"),
    "ciwae": Look("#994c19", "s"),
    "vr_iwae": Look("#bfb2f2", "v"),
    "jackknife": Look("#99b266", "<"),
    "dreg_alpha": Look("#594099", ">"),
    "ovis": Look("#0059f2", "X"),
    "tvo": Look("#005959", "*"),
    "sleep": Look("#00a600", "o"),
    "grouped": Look("#f25973", "P"),
    "aisle_alpha": Look("#99408c", "o"),
    "aisle_alpha_norep": Look("#bf66f2", "h"),
    "aisle_f": Look("#403340", "p"),
    "aisle_f_norep": Look("#b26673", "D"),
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

    def __init__(self, style: Style | None = None) -> None:
        self.style = style or Style()
        self.words = Words(self.style.names)
        self._variants: dict[str, list[str]] = {}
        self._wearers: dict[str, set[str]] = {}

    def title(self, figure: str, setting: str) -> str:
        """A figure's title: the user's for that file, or else its setting in words."""
        return self.style.titles.get(figure, self.words.title(setting))

    def look(self, estimator: str) -> Look:
        """An estimator's look, which depends on its name alone and so holds in every report."""
        number, place = divmod(zlib.crc32(estimator.encode()), len(USERS_COLOURS))
        dash, marker = divmod(number, len(MARKERS))
        own = Look(USERS_COLOURS[place], MARKERS[marker], dash % len(DASHES))
        look = BUILT_IN.get(estimator, own)
        colour = self.style.colours.get(estimator, look.colour)
        if estimator not in self.style.colours:
            self._wearers.setdefault(colour, set()).add(estimator)
        return look._replace(colour=colour)

    def clashes(self) -> list[str]:
        """A note for each colour that several of the estimators drawn so far happen to share."""
        return [
            f"{' and '.join(sorted(names))} have the same colour. Set `colours` with `--style`."
            for names in self._wearers.values()
            if len(names) > 1
        ]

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


@contextmanager
def theme(style: Style | None = None) -> Iterator[None]:
    """Use the report's matplotlib settings within the block."""
    style = style or Style()
    own: Any = {
        "text.parse_math": style.has_mathematics,  # `wrapped` then protects other dollar signs
        "figure.figsize": (style.width, style.width),
        "font.family": [style.font, "DejaVu Sans"],  # which has the signs that others lack
        "mathtext.fontset": "dejavusans" if style.font == "sans-serif" else "stix",
        "pdf.fonttype": 42,
        "grid.color": "0.92",
        "grid.linewidth": 0.6,
        "lines.linewidth": 1.2,
        "lines.markersize": 4,
        "lines.markeredgewidth": 0,
        "axes.formatter.useoffset": False,
        "axes.titlepad": 3,
        **dict.fromkeys(("xtick.major.size", "ytick.major.size"), 0),
        **dict.fromkeys(
            ("font.size", "axes.labelsize", "axes.titlesize", "legend.fontsize"), style.font_size
        ),
        **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), style.font_size - 0.5),
    }
    # From matplotlib's defaults, whatever the user's matplotlibrc holds.
    with matplotlib.style.context({**sns.axes_style("whitegrid"), **own}, after_reset=True):
        yield
