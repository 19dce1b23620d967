from pathlib import Path

import pytest
import torch


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("K=0", "1 or more"),
        ("K=many", "Integer"),
        ("K=1,10", "Add -m"),
        ("-m K=1,0", "1 or more"),
        ("estimator=dreg", "iwae_dreg, iwae_gdreg"),
        ("-m estimator=iwae,dreg", "iwae_dreg, iwae_gdreg"),
        ("stpes=3", "steps, replicates"),
        ("optimiser.lr=3", "optimiser.rate"),
        ("+optimiser.typo=1", "optimiser.rate"),
        ("+typo=1", "steps, replicates"),
        ("model=vae model.width=1", "model.hidden"),
        ("-m model=vae,vae_two_layer model.hidden=8", "++model.hidden="),
        ("+model.typo=1", "model.learn"),
        ("model.learn=maybe", "bool"),
        ("ess_target=2", "weights.ess_target"),
        ("weights.ess_target=2", "(0, 1]"),
        ("optimiser.schedule=linear", "inverse_sqrt"),
        ("hydra.job.chdir=true", "own store"),
        ("+model.note=a;b", "quote"),
        ("dtype=half", "float32, float64, mixed"),
        ("device=tpu", "auto, cpu, cuda"),
        ("batch_size=26", "at most N = 25"),
        ("engine=fused proposal=affine_full", "affine and affine_fixed"),
        ("engine=fused model.learn=true", "θ fixed"),
        ("engine=fused estimator=sleep", "has a sleep phase"),
        ("engine=autograd K=10000000", "GB"),
        ("estimator=aisle_alpha estimator.order=-1", "above 0"),
        ("estimator=vimco K=1", "at least 2"),
        ("model=mixture", "rws, aisle_kl_norep"),
        ("model=mixture estimator=rws D=3", "ignored"),
        ("model=mixture estimator=rws replicates=3", "ignored"),
        ("model=mixture proposal=affine", "only with each other"),
        ("evaluation_K=3", "ignored"),
        ("data=mnist", "data=synthetic"),
        ("experiment=table", "data.path=FILE"),
        ("experiment=table data.path=absent.csv", "no such file"),
        pytest.param(
            "device=cuda",
            "device=cpu",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_a_short_message_and_no_run(workspace, arguments, message):
    text = workspace.train(arguments, code=2)
    assert message in text
    assert len(text.splitlines()) <= 3
    assert workspace.runs() == []


def test_a_report_on_an_empty_store(workspace):
    assert "has no runs" in workspace.report(code=2)


def test_a_report_makes_no_store(workspace, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    workspace.monkeypatch.chdir("elsewhere")
    assert "no store" in workspace.report(code=2)
    assert list(Path().iterdir()) == []


def test_a_users_config_with_a_built_in_name(workspace):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/vae.yaml").write_text("_target_: mine.VAE")
    assert "Rename it" in workspace.train("model=vae", code=2)


def test_a_deleted_experiment(workspace):
    store = workspace.store
    store._client.delete_experiment(store.ensure_experiment("aisle").id)
    assert "mlflow experiments restore" in workspace.train("steps=1", code=2)
