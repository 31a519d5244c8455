"""Runs tasks in several processes, since most of their time is compiling.

A task that fails, crashes its process or outlasts the deadline costs only its own result.
"""

import collections
import contextlib
import itertools
import multiprocessing
import signal
import time
import traceback
import warnings
from multiprocessing.connection import wait

import jax

from benchmarks.accelerator.tasks import READY, Finding

UNFINISHED = Finding(False, "not finished in the time allowed")


def _serve(pipe, is_quick):
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process stops its workers
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    while True:
        try:
            task = pipe.recv()
        except EOFError:
            return
        try:
            found = task.function(is_quick, *task.arguments)
            if task.is_timed:
                pipe.send(next(found))
                pipe.recv()
                found = next(found)
        except Exception:
            found = Finding(False, traceback.format_exc(-4).strip())
        pipe.send(found)
        jax.clear_caches()  # a process may hold only 65,000 memory maps


class _Worker:
    def __init__(self, is_quick):
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, is_quick))
        self.process.start()
        theirs.close()

    def fileno(self):
        return self.pipe.fileno()

    def begin(self, task):
        self.task, self.since = task, time.monotonic()
        self.pipe.send(task)

    def answer(self):
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join()
            return Finding(False, f"its process ended with code {self.process.exitcode}")

    def stop(self, patience=5):
        """An idle worker ends by itself once its pipe is closed."""
        self.pipe.close()
        self.process.join(patience)
        self.process.kill()
        self.process.join()


def _answers(busy, deadline):
    """Takes each worker out of `busy` as it answers. The caller may add more."""
    while busy:
        answered = wait(busy, deadline and max(deadline - time.monotonic(), 0))
        for worker in answered or busy[:]:
            busy.remove(worker)
            if not answered:
                worker.stop(patience=0)
            yield worker, worker.answer() if answered else UNFINISHED


def _side_by_side(tasks, jobs, is_quick, deadline):
    """A timed task must be the only one of its worker, which then waits for its turn."""
    left, workers, busy, ready = collections.deque(tasks), [], [], []

    def assign(worker=None):
        if not left or (deadline and time.monotonic() > deadline):
            return
        if worker is None or not worker.process.is_alive():
            workers.append(worker := _Worker(is_quick))
        worker.begin(left.popleft())
        busy.append(worker)

    try:
        for _ in range(jobs):
            assign()
        for worker, answer in _answers(busy, deadline):
            if answer == READY:
                ready.append(worker)
                continue
            yield worker.task, answer, time.monotonic() - worker.since
            assign(worker)
        for worker in sorted(ready, key=workers.index):
            with contextlib.suppress(ConnectionError):  # its answer then says how it ended
                worker.pipe.send(READY)
            ((_, answer),) = _answers([worker], deadline)
            worker.stop()
            yield worker.task, answer, time.monotonic() - worker.since
        yield from ((task, UNFINISHED, 0.0) for task in left)
    finally:
        for worker in workers:
            worker.pipe.close()
        for worker in workers:
            worker.stop(patience=0 if worker in busy else 5)


def run(tasks, jobs, is_quick, deadline=None):
    """Each task as it ends, with its finding and its seconds. `deadline` is a monotonic time."""
    for is_timed, group in itertools.groupby(tasks, lambda task: task.is_timed):
        group = list(group)
        size = jobs if is_timed else len(group)
        for start in range(0, len(group), size):
            yield from _side_by_side(group[start : start + size], jobs, is_quick, deadline)
