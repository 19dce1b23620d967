"""Compile the LaTeX tables of report folders, and fail if one is wider than the page.

    python scripts/checks/latex.py [REPORT_FOLDER ...]

It needs `pdflatex` with booktabs. With no folder it checks a report of its own, with long names
and many problems. Each folder is left with tables.pdf.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from services import finish, start

SWEEP = (
    "aisle-train -m D=2,3 K=1,10,100 estimator=iwae,aisle_chi2_norep,rws_dreg "
    "optimiser.rate=0.1,1 replicates=8 steps=20"
)
STYLE = r"""
names:
  iwae: 'A long name, with 100% of {a_b} & $\chi^2_{\alpha}$ in it'
"""
# The plain article's text is narrower than that of most journals.
DOCUMENT = r"""\documentclass{article}
\usepackage{booktabs}
\begin{document}
\input{tables}\clearpage
\input{overview}\clearpage
\input{ranking}
\end{document}
"""


def check(report: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for path in report.glob("*.tex"):
            shutil.copy(path, scratch)
        Path(scratch, "paper.tex").write_text(DOCUMENT)
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
        ended = subprocess.run(command, cwd=scratch, capture_output=True, errors="replace")
        if ended.returncode:
            sys.exit(ended.stdout[-2000:])
        shutil.copy(Path(scratch, "paper.pdf"), report / "tables.pdf")
    lines = ended.stdout.splitlines()
    if faults := [line for line in lines if "Overfull" in line or "Float too large" in line]:
        sys.exit("\n".join([f"The tables of {report} do not fit:", *faults]))
    print(f"ok: {report}")


def check_own_report() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "style.yaml").write_text(STYLE)
        finish(start(SWEEP, Path(scratch)))
        report = "aisle-report --tune optimiser.rate --style style.yaml --out out"
        finish(start(report, Path(scratch)))
        check(Path(scratch, "out"))


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        check(Path(folder))
    if not sys.argv[1:]:
        check_own_report()
