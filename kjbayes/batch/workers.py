"""Running one function on many inputs, in local processes or on any executor."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing.connection import wait
from typing import Any

from tqdm import tqdm

from kjbayes.utils.progress import progress

type Jobs = Mapping[Any, tuple[Any, ...]]

# ProcessPoolExecutor refuses more on Windows, which can wait on only 63 handles at once.
_MOST_ON_WINDOWS = 61


def run_jobs(
    function: Callable[..., Any],
    jobs: Jobs,
    label: str,
    *,
    executor: Executor | None,
    workers: int | None,
    progressbar: bool | None = None,
) -> dict[Any, Any]:
    """By each job's name, what `function` returned for its arguments, or the error it raised."""
    if not jobs:
        return {}
    with progress(None, label, total=len(jobs), show=progressbar) as bar:
        if executor is not None:
            results = _gather(executor, function, jobs, bar)
        else:
            with _local_pool(pool_size(workers, len(jobs))) as pool:
                results = _gather(pool, function, jobs, bar)
            # A worker that dies takes its pool with it, so each lost job is run again alone.
            lost = [name for name in jobs if isinstance(results[name], BrokenProcessPool)]
            for name in lost:
                bar.update(-1)
                with _local_pool(1) as pool:
                    results |= _gather(pool, function, {name: jobs[name]}, bar)
    died = RuntimeError(
        "The worker died. Check its memory, and that a script calls this under "
        "if __name__ == '__main__'."
    )
    return {
        name: died if isinstance(result, BrokenProcessPool) else result
        for name, result in results.items()
    }


def pool_size(workers: int | None, jobs: int) -> int:
    if workers is None:
        # A scheduler or a container may grant few of the machine's cores.
        if hasattr(os, "sched_getaffinity"):
            workers = len(os.sched_getaffinity(0))
        else:
            workers = os.cpu_count() or 1
    if sys.platform == "win32":
        workers = min(workers, _MOST_ON_WINDOWS)
    return min(workers, jobs)


def _gather(
    executor: Executor, function: Callable[..., Any], jobs: Jobs, bar: Any
) -> dict[Any, Any]:
    futures: dict[Future[Any], Any] = {}
    results: dict[Any, Any] = {}
    try:
        for name, arguments in jobs.items():
            try:
                futures[executor.submit(function, *arguments)] = name
            except BrokenProcessPool as error:
                results[name] = error
                bar.update()
        for future in as_completed(futures):
            try:
                results[futures[future]] = future.result()
            except (Exception, SystemExit) as error:
                results[futures[future]] = error
            bar.update()
    finally:
        for future in futures:
            future.cancel()
    return results


class _Pool(ProcessPoolExecutor):
    """Its workers ignore Ctrl-C from their start, and so print no traceback as they import."""

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> Future[Any]:
        if sys.platform == "win32":
            return super().submit(function, *arguments, **keywords)
        # Workers start here, and inherit the mask. This process gets the signal a moment later.
        earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().submit(function, *arguments, **keywords)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


@contextmanager
def _local_pool(size: int) -> Iterator[ProcessPoolExecutor]:
    """A pool whose workers end at once on an interrupt. A plain one would finish its queue."""
    # A fork would copy the locks of NUTS's threads.
    context = multiprocessing.get_context("spawn")
    listening, telling = context.Pipe(duplex=False)
    with listening, telling, _Pool(size, context, _start_worker, (listening,)) as pool:
        try:
            yield pool
        except BaseException:
            telling.send("stop")
            raise


def _start_worker(stop: Any) -> None:
    """Arrange to end this worker when its parent says so or is killed, and at no other time."""
    # A terminal sends Ctrl-C to the workers too, and each would just go on to its next job.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # tqdm's default lock is a named semaphore, which an abrupt end would leak with a warning.
    tqdm.set_lock(threading.RLock())

    def exit_when_told() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        wait([parent.sentinel, stop])
        os._exit(1)

    threading.Thread(target=exit_when_told, daemon=True).start()
