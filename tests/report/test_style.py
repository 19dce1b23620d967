"""The file that --style names."""

import pytest
from test_ranking import fits, latex, rankings

from aisle.errors import InputError
from aisle.report.analysis.grouping import tabulate
from aisle.report.analysis.tuning import tune
from aisle.report.figures.fit import fit_figures
from aisle.report.figures.looks import Styles, theme
from aisle.report.style import read_style
from aisle.report.words import plain

STYLE = r"""
names:
  mine: 'Ours ($\alpha = 1$)'
colors:
  mine: '#123456'
titles:
  fit-custom: 5 $ a run
width: 3.3
font: serif
"""


def style_of(tmp_path, text, encoding="utf-8"):
    (tmp_path / "style.yaml").write_text(text, encoding)
    return read_style(tmp_path / "style.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_style_reaches_the_figures_and_the_tables(tmp_path, encoding):
    style = style_of(tmp_path, STYLE, encoding)
    runs = fits("mine", 1, [1, 2]) + fits("rws", 1, [0, 1])
    assert r"Ours ($\alpha = 1$) & " in latex(rankings(runs), names=style.names)
    with theme(style):
        picture = next(fit_figures(tune(tabulate(runs), ()), Styles(style)))
        picture.figure.savefig(tmp_path / "fit.png")
    assert plain(picture.title) == "5 $ a run" and picture.figure.get_figwidth() == 3.3
    assert "#123456" in [line.get_color() for line in picture.figure.axes[0].lines]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name: {a: b}", "Use names"),
        ("width: 300", "from 2.5 to 20"),
        ("colours:\n  rws: #cc0000", "in quotes"),
        (r'names: {a: "$\chi$"}', "single quotes"),
        (r"names: {a: '$\nosuch$'}", "cannot draw"),
        ("font: No Such Font", "not installed"),
    ],
)
def test_a_bad_style_is_refused_with_its_cure(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        style_of(tmp_path, text)
