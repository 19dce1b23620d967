"""The docs' examples and commands work, and their links lead somewhere."""

import doctest
import math
import re
import runpy
import shlex
from pathlib import Path

import pytest
import torch
from workspace import ROOT, TINY

import aisle.experiment
from aisle.experiment.config.quoting import split
from aisle.proposals.affine import Affine

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


EXAMPLES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name == "infer.md" else [])
    for page in PAGES
    if blocks(page, "python")
]


@pytest.mark.parametrize("page", EXAMPLES)
def test_python_examples(workspace, page):
    code, names = "\n".join(blocks(page, "python")), {}
    if page.name == "tables.md":
        Path("survey.csv").write_text(blocks(page, "text")[0])
        command = blocks(page, "sh")[0].splitlines()[0].removeprefix("aisle-train ")
        workspace.train(f"{command} steps=2 evaluation_K=5")
        names["run_id"] = workspace.runs()[0].id
    exec(compile(code, page.name, "exec"), names)
    assert names.keys() & {"aisle", "train", "load_run"}


COMMANDS = {
    line.removeprefix("aisle-train ")
    for page in PAGES
    for block in blocks(page, "sh")
    for line in block.splitlines()
    if line.startswith("aisle-train ")
    and not re.search(
        "slurm|optuna|counts|comparison|baseline,|dais|tempered", line
    )  # those have tests of their own
}
PRESETS = {f"experiment={path.stem}" for path in (ROOT / "conf/experiment").glob("*.yaml")}


@pytest.mark.parametrize("command", sorted(COMMANDS | PRESETS))
def test_commands_and_presets_compose(workspace, command):
    first_cell = [split(word)[0] for word in shlex.split(command, comments=True) if word != "-m"]
    assert "_target_" in workspace.train(f"--cfg job {shlex.join(first_cell)}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_is_up_to_date_whole_and_runs():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert page == runpy.run_path(ROOT / "scripts/write_api.py")["page"](), "Run write_api.py."
    public = {*aisle.__all__, *aisle.estimators.__all__, *aisle.experiment.__all__}
    public |= set(aisle.samplers.__all__)
    supports = {"ordered", "positive_ordered"}  # which infer's entry describes
    assert public - set(re.findall(r"### (\w+)", page)) == {"estimators", "samplers", *supports}
    names = {"torch": torch, "nn": torch.nn} | {n: getattr(aisle, n) for n in aisle.__all__}
    names |= {name: getattr(aisle.samplers, name) for name in aisle.samplers.__all__}
    examples = "\n".join(blocks(ROOT / "docs/api.md", "pycon"))
    test = doctest.DocTestParser().get_doctest(examples, names, "api.md", None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_the_mlflow_filters_select_the_runs_that_the_page_says(workspace):
    build = Affine.__init__

    def with_one_doomed(self, D, replicates, seed, variance=None):
        build(self, D, replicates, seed, variance)
        self.c.data[:1] = 1000

    long = "D=2 replicates=8 steps=3000 estimator=aisle_kl"
    workspace.train(f"-m {TINY} estimator=iwae,rws K=1,10")
    workspace.train(f"{long} K=10")
    workspace.monkeypatch.setattr(Affine, "__init__", with_one_doomed)
    workspace.train(f"{long} K=5")
    store = workspace.store
    (experiment,) = {run.experiment_id for run in workspace.runs()}

    def selected(text):
        runs = store._client.search_runs([experiment], filter_string=text.strip())
        return [(run.data.params["estimator"], run.data.params["K"]) for run in runs]

    assert len(selected("")) == 6
    found = [selected(text) for text in blocks(ROOT / "docs/metrics.md", "sql")]
    assert found == [[("iwae", "10")], [("aisle_kl", "5")], [("aisle_kl", "10")]]


def test_the_extended_model_trains_with_its_own_prior(workspace):
    page = ROOT / "docs/own-model.md"
    (code,) = (block for block in blocks(page, "python") if "class HeavyTailed" in block)
    (line,) = (block for block in blocks(page, "sh") if "heavy.HeavyTailed" in block)
    Path("heavy.py").write_text(code)
    Path("survey.csv").write_text(blocks(ROOT / "docs/tables.md", "text")[0])
    words = [*line.split()[1:], "steps=5", "evaluation_K=20"]
    workspace.train(" ".join(words))
    workspace.train(" ".join(word for word in words if "model." not in word))
    extended, built_in = (aisle.experiment.load_run(run.id) for run in workspace.runs())

    x, model = built_in.data.train, extended.model
    z = torch.full((1, len(x), 1), 3.0, dtype=x.dtype)
    log_prior = model.log_joint(z, x) - model.log_likelihood(z, x)
    student = math.log(6 * math.sqrt(3) / (math.pi * (3 + 3.0**2) ** 2))  # 3 degrees of freedom
    torch.testing.assert_close(log_prior, torch.full_like(log_prior, student))
    # Both runs have the same start and the same noise, so only the prior can part them.
    assert not torch.allclose(model.loadings, built_in.model.loadings)

    Path("heavy.py").write_text(code.partition("    def log_joint")[0])
    assert "Let log_joint return that sum" in workspace.train(" ".join(words), code=2)


def test_the_estimator_on_the_page_is_the_example():
    (code,) = (b for b in blocks(ROOT / "docs/own-model.md", "python") if "def blend" in b)
    assert code[code.index("    return") :] in (ROOT / "examples/own_model/blend.py").read_text()


def test_the_vae_example_learns():
    # Independent pixels score −26 nats, and the generating process −8.4.
    assert runpy.run_path(ROOT / "examples/vae.py")["log_likelihood"] > -11


def test_the_discrete_example_finds_the_means():
    names = runpy.run_path(ROOT / "examples/discrete.py")
    torch.testing.assert_close(names["means"].data, names["true_means"], atol=0.3, rtol=0)


def test_the_semi_supervised_example_labels_the_rest():
    names = runpy.run_path(ROOT / "examples/semi_supervised.py")
    assert names["problems"] == [] and names["accuracy"] > 0.95


def test_the_two_expert_example_finds_the_loadings():
    names = runpy.run_path(ROOT / "examples/two_experts.py")
    assert names["problems"] == []
    torch.testing.assert_close(names["loadings"].data, names["true_loadings"], atol=0.1, rtol=0)
