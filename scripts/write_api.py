"""Write docs/api.md from the docstrings. A test fails if the page is out of date."""

import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from aisle import estimators, samplers

PAGE = Path(__file__).resolve().parents[1] / "docs/api.md"
INTRODUCTION = """\
<!-- scripts/write_api.py writes this page. Edit the docstrings, and run it. -->

# Python API

These are all the public names. Bad arguments raise `ValueError` or `TypeError`.
[The idea and the words](concepts.md) explains the terms and the shapes. The examples assume
`import torch`, `from torch import nn`, `from aisle import *` and `from aisle.samplers import *`.
"""
# You get these from a function, and never build one.
RESULTS = {"Estimate", "SequenceEstimate", "HierarchyEstimate", "Posterior", "GradientStatistics"}
RESULTS |= {"Weights", "Sleep", "LoadedRun", "Summary"}
# The library's modules call these on one another's classes.
INTERNAL = {"draw_parts", "conditional", "pack", "weighing_density", "log_shares"}
INTERNAL |= {"check", "draw", "cost", "get_extra_state", "set_extra_state"}
SECTIONS = {
    "Losses": "estimate Estimate estimate_sequence inference.sequences.result.SequenceEstimate "
    "estimate_hierarchy inference.hierarchy.estimate.HierarchyEstimate estimate_batch",
    "Models and proposals": "Joint AutoProposal Layered Stratified",
    "Scores and posteriors": "infer evidence_from_draws log_evidence posterior anneal "
    "evidence_bracket Posterior inference.posterior.summary.Summary pareto_k",
    "Pyro": "pyro.ELBO pyro.convert",
    "Checks": "check_gradients probe_gradients GradientStatistics",
    "Estimators": "Estimator Weights alpha_divergence f_divergence "
    + " ".join(f"estimators.{name}" for name in estimators.__all__)
    + " inference.estimators.catalogue.Sleep",
    "Samplers": " ".join(f"samplers.{name}" for name in samplers.__all__),
    "Experiments": "experiment.train experiment.load_summary experiment.load_curves "
    "experiment.load_run experiment.LoadedRun experiment.score",
}


def call(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    public = [p for p in parameters if p.name != "self" and not p.name.startswith("_")]
    signature = inspect.Signature([p.replace(annotation=p.empty) for p in public])
    return name + re.sub(r"<function .* at \w+>", "...", str(signature)).replace("'", '"')


def prose(thing: Any) -> str:
    """A docstring's `Args`, `Attributes` and `Example` become lists and a block of code."""

    def section(found: re.Match) -> str:
        body = textwrap.dedent(found[2])
        if found[1] == "Example":
            return f"```pycon\n{body}```\n"
        return re.sub(r"(?m)^(\w+):", r"- `\1`:", body.replace("\n    ", "\n  "))

    text = inspect.cleandoc(thing.__doc__) + "\n"
    return re.sub(r"(?m)^(Args|Attributes|Example):\n((?:    .*\n)+)", section, text)


def entry(path: str) -> Iterator[str]:
    thing = pkgutil.resolve_name(f"aisle.{path}")
    yield f"### {thing.__name__}\n"
    if thing.__name__ not in RESULTS:
        signature = textwrap.fill(call(f"aisle.{path}", thing), 80, subsequent_indent="    ")
        yield f"```py\n{signature}\n```\n"
    yield prose(thing)
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_property = isinstance(member, property | cached_property)
        if (
            not name.startswith("_")
            and name not in INTERNAL
            and (is_property or inspect.isfunction(member))
        ):
            yield f"**`.{name if is_property else call(name, member)}`**: {prose(member)}"


def page() -> str:
    parts = [INTRODUCTION]
    for title, paths in SECTIONS.items():
        parts += [f"## {title}\n", *(part for path in paths.split() for part in entry(path))]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
