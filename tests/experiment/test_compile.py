"""`compile=true`, from the command line."""

import pytest
import torch
from workspace import TINY, interrupt_at, start, write_images

from aisle.training.engines import compiled

VAE = "model=vae D=2 model.hidden=8 proposal.hidden=8 data=mnist K=4 steps=12 estimator=iwae_dreg"


def test_it_changes_the_key_of_an_autograd_cell_only(workspace):
    def key(arguments):
        (only,) = workspace.planned_keys(f"-m {TINY} {arguments}").values()
        return only

    assert key("compile=true") == key("")
    assert key("engine=autograd compile=true") != key("engine=autograd compile=false")


@pytest.mark.slow
def test_without_a_cpp_compiler_a_run_says_so_and_gives_the_eager_numbers(workspace, monkeypatch):
    def missing(graph, inputs):
        raise RuntimeError("No working C++ compiler found\nand pages more")

    monkeypatch.setattr(compiled, "BACKEND", missing)
    text = workspace.train(f"-m {VAE} {write_images()} compile=false,true")
    assert "without compile=true: torch.compile says: No working C++ compiler found.\n" in text
    eager, refused = (workspace.parameters(run) for run in workspace.runs())
    torch.testing.assert_close(refused, eager, rtol=0, atol=0)


@pytest.mark.slow
def test_a_compiled_run_resumes_exactly_in_a_fresh_process(workspace, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_FX_GRAPH_CACHE", "0")  # so that it generates its code anew
    command = f"{VAE} {write_images()} compile=true"
    text = workspace.train(f"{command} tracking.experiment=whole")
    interrupt_at(workspace, 5, command)
    resumed, _ = start(command).communicate()
    assert "Resuming from step" in resumed and "without compile" not in text + resumed
    workspace.train(f"{command} compile=false")
    whole, parts, eager = (workspace.parameters(run) for run in workspace.runs())
    torch.testing.assert_close(parts, whole, rtol=0, atol=0)
    torch.testing.assert_close(whole, eager, rtol=1e-3, atol=1e-4)
