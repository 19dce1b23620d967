from .results.frames import load_curves as load_curves
from .results.frames import load_summary as load_summary
from .runs.load import LoadedRun as LoadedRun
from .runs.load import load_run as load_run
from .scoring.command import score as score
from .sweeps.from_python import train as train
