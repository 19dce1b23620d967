"""A user's models whose hooks fail, and a table to fit them to."""

from pathlib import Path

FAULTY = r"""
import os, signal, sys, time
from pathlib import Path
import torch
from matplotlib.figure import Figure
from mine import Shifted

class Careless(Shifted):
    def metrics(self, proposal, x):
        print("体重")
        once = {"first": 1} if not hasattr(self, "seen") else {"later": self.shift}
        self.seen = True
        return once | {r"bound/$\elbo$": self.shift, "vector": torch.ones(3), "sound": 2}

    def held_out_metrics(self, proposal, x):
        sys.exit(0)

    def expected_observation(self, z):
        return z @ torch.ones(7, 7, 7)

    def column_parameters(self):
        return {"shift": self.shfit}

    def tables(self, proposal, x):
        self.shift.fill_(99)
        return {"ragged": {"a": [1], "b": [1, 2]}, "sound": {"a": [1]}}

    def figures(self, proposal, x):
        formula = Figure(figsize=(1, 1))
        formula.text(0, 0, r"$\elbo$")
        return {"formula": formula, "sound": Figure(figsize=(1, 1))}

class Unlucky(Shifted):
    def meet(self, fault):
        if Path(fault).exists():
            Path(fault).unlink()
            if fault == "error":
                torch.distributions.Normal(torch.full((900,), torch.nan), 1)
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(20)
            Path("ignored").touch()

    def log_joint(self, z, x):
        if len(z) == 20:
            self.meet("error"), self.meet("signal")
        return super().log_joint(z, x)

    def figures(self, proposal, x):
        self.meet("signal in a figure")
        return {"sound": Figure(figsize=(1, 1))}
"""
TABLE = "model=mine data=table data.path=rows.csv N=null data.validation=0.2"


def write_faulty_models():
    """Add them to the folder of the fixture `mine`."""
    Path("faulty.py").write_text(FAULTY, encoding="utf-8")
    rows = [f"{i % 7}.5,{'' if i == 3 else i % 5 / 4}" for i in range(20)]
    Path("rows.csv").write_text("\n".join(["x,y", *rows]))


def place(code):
    return f"(at faulty.py:{FAULTY[: FAULTY.index(code)].count(chr(10)) + 1})"
