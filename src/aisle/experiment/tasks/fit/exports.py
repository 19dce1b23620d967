"""Write a trained fit's plots, images and tables."""

from functools import partial
from pathlib import Path

from aisle.experiment.tasks.fit.built import MONITORED_ROWS, BuiltFit
from aisle.experiment.tasks.task import ReportProgress
from aisle.exports.files import write_figures, write_images, write_own_tables
from aisle.exports.plots import CURVES_PLOT, plot_curves
from aisle.exports.tables import write_tables
from aisle.scores.history import History, metric_names
from aisle.training.protocols import has_method


def export(fit: BuiltFit, history: History, folder: Path, progress: ReportProgress) -> None:
    problem, dataset, extras = fit.problem, fit.dataset, fit.extras
    independent, K = problem.kind.independent, fit.evaluation_K
    with extras.file(folder / CURVES_PLOT) as path:
        late = {step: v for step, v in history.items() if step >= max(history) // 50}
        bounds = [name for name in metric_names(late) if name.startswith("bound/")]
        plot_curves(late, bounds, path, "nats per row", log=False)
    with fit.evaluating():
        shape = dataset.image_shape
        if independent and shape and has_method(problem.model, "expected_observation"):
            x = fit.rows(fit.split_or_train("test"), 32)
            write_images(problem, x, shape, folder, extras)
        if independent and dataset.table:
            report = partial(progress, "exporting the table's rows")
            write_tables(problem, dataset.table, dataset.summary, K, folder, extras, report)
        if has_method(problem.model, "tables"):
            with extras.optional("model.tables"):  # all the rows may not fit on the device
                write_own_tables(problem, fit.rows("train"), folder, extras)
        if has_method(problem.model, "figures"):
            with extras.optional("model.figures"):
                x = fit.rows(fit.split_or_train("validation"), MONITORED_ROWS)
                write_figures(problem, x, folder, extras)
