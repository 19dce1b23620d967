"""Draw docs/figures/sequence.png from the tutorial in docs/sequences.md."""

import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
FILTERS = {"bootstrap": ("Bootstrap filter", "#d55e00"), "learned": ("Learned proposal", "#0173b2")}

tutorial = (DOCS / "sequences.md").read_text().split("\n## ")[1]
names: dict[str, Any] = {}
exec("\n".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)), names)

figure = Figure(figsize=(9, 4.6), layout="constrained")
axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[2, 1])
for (top, bottom), (name, (title, colour)) in zip(axes.T, FILTERS.items(), strict=True):
    result = names[name]
    K, _, T = result.trajectories.shape
    lines = top.plot(result.trajectories[:, 0].T.numpy(), color=colour, alpha=0.25, linewidth=0.8)
    (truth,) = top.plot(names["truth"][:, 0].numpy(), "k.")
    top.legend([lines[0], truth], [f"{K} trajectories", "true state"], frameon=False)
    top.set(title=title)
    bottom.plot(result.step_ess[0].numpy(), ".-", color=colour)
    bottom.axhline(K / 2, color="grey", linestyle=":")
    bottom.set(xlabel="step t", ylim=(0, K + 4), xticks=range(0, T, 5))
axes[0, 0].set(ylabel="state z")
axes[1, 0].set(ylabel="effective particles")
axes[1, 0].text(0, K / 2 + 3, "resamples below this line", color="dimgrey")
figure.savefig(DOCS / "figures/sequence.png", dpi=110)
