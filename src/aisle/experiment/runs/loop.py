"""The training loop. It takes a group of cells that draw the same noise, or a lone cell."""

import time
from contextlib import ExitStack, suppress

import torch

from aisle.experiment.runs.runner import Runner
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.runs.training import Training, time_left
from aisle.experiment.store.formats import CPU_SECONDS, SECONDS

# The engine returns about this often, which bounds how long a stop takes.
SLICE_SECONDS = 2.0
LONGEST_SLICE = 5000


def run_together(runners: list[Runner]) -> None:
    """Train each to its outcome. One that fails, or is held elsewhere, leaves the rest to go on."""
    with ExitStack() as stack:
        for runner in runners:
            stack.callback(runner.abandon)
            runner.begin()
        pace = 0.0  # steps of one cell in a second
        while active := _still_training(runners):
            # Those that are behind, as after a kill, go first, and join the others on the way.
            step = min(runner.training.step for runner in active)
            ahead = [r.training.step for r in active if r.training.step > step]
            together = [runner for runner in active if runner.training.step == step]
            length = max(1, min(int(pace * SLICE_SECONDS / len(together)), LONGEST_SLICE))
            stop = min(step + length, *ahead, *(r.training.unlogged[0] for r in together))
            seconds = _advance(together, range(step, stop))
            _measure(
                [r.training for r in together if not r.ended and r.training.unlogged[0] == stop],
                stop,
            )
            pace = (stop - step) * len(together) / seconds
            if not active[0].ended:
                _report(active[0], len(active))


def _still_training(runners: list[Runner]) -> list[Runner]:
    """Let each runner log, save and publish what is due, and return those that go on."""
    if STOP.requested and len(runners) > 1:  # all save first, since the store may be slow to answer
        for runner in runners:
            with suppress(OSError):  # its runner meets the fault again, and reports it
                if not runner.ended:
                    runner.training.save()
    for runner in runners:
        runner.catch_up()
    for runner in runners:  # only now, when every cell that is trained is saved
        runner.publish_if_trained()
    return [runner for runner in runners if not runner.ended]


def _advance(runners: list[Runner], span: range) -> float:
    """Take the steps, and return their seconds. Each cell is charged an equal share."""
    began, cpu_began, first = time.perf_counter(), time.process_time(), runners[0].training
    try:
        with first.explaining_memory():
            first.task.advance([runner.training.task for runner in runners], span)
        if first.task.device.type == "cuda" and span.stop == first.unlogged[0]:
            torch.cuda.synchronize(first.task.device)  # so that the clock sees queued work
    except (Exception, SystemExit) as error:
        if len(runners) > 1:  # a shared pass changes nothing until it ends; find whose fault it is
            return sum(_advance([runner], span) for runner in runners)
        runners[0].fail(error)
        return SLICE_SECONDS
    seconds = time.perf_counter() - began
    took = {SECONDS: seconds, CPU_SECONDS: time.process_time() - cpu_began}
    for runner in runners:
        runner.training.advanced(span, {clock: t / len(runners) for clock, t in took.items()})
    return seconds


def _measure(trainings: list[Training], step: int) -> None:
    """Measure the whole group in one pass. After a fault, each runner measures for itself."""
    if len(trainings) > 1:
        with suppress(Exception):
            tasks = [training.task for training in trainings]
            for training, values in zip(trainings, tasks[0].measure(tasks, step), strict=True):
                training.history[step] = values


def _report(runner: Runner, cells: int) -> None:
    training, steps = runner.training, runner.cell.config.steps
    left = time_left(training.step, steps, training.seconds[SECONDS] * cells)
    others = f", with {cells - 1} other cells" if cells > 1 else ""
    training.report(f"Step {training.step:,} of {steps:,}{others}; about {left} left.")
