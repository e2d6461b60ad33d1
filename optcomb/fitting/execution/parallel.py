"""Run a task on every chunk: in this process, in joblib's processes, or on a Dask cluster."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from copy import copy
from dataclasses import dataclass, fields
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypedDict
from weakref import WeakKeyDictionary

from optcomb.algorithms.portfolio.padded import PaddedStack
from optcomb.algorithms.portfolio.stacks import Executor, here
from optcomb.core.codes import Code
from optcomb.core.errors import InputError
from optcomb.core.messages import Message, Spelling, argument
from optcomb.core.progress import Progress, doing
from optcomb.fitting.execution.checkpoint import Checkpoint, HeldFolder
from optcomb.fitting.execution.chunks import Chunk, ChunkResult, Source, table_of
from optcomb.fitting.execution.functions import lasting_repr
from optcomb.kernels.compiling import jit_in_use, use_jit
from optcomb.tables.table import Table

Task = Callable[[Table], ChunkResult]
_QUIET_SECONDS = 2.0
"""A run shorter than this writes no checkpoint unless it is stopped."""


class WorkerLost(InputError):
    """A process ended in the middle of a chunk."""


@dataclass(frozen=True)
class Execution:
    jobs: int = 1
    scheduler: Any = None
    """A Dask scheduler's address, or a Client."""
    checkpoint: str | os.PathLike[str] | None = None
    resume: bool = False

    def __post_init__(self) -> None:
        if self.jobs == 0 or self.jobs < -1:
            template = "{jobs} must be a number of processes, or -1 for one per core."
            raise InputError(Message(Code.INVALID_OPTION, template, jobs=argument("jobs")))
        if self.jobs != 1 and self.scheduler is not None:
            either = Spelling("jobs or a scheduler", "--jobs or --scheduler")
            raise InputError(Message(Code.INVALID_OPTION, "Give {either}, not both.", either=either))
        if self.resume and self.checkpoint is None:
            raise InputError("resume needs the checkpoint folder of the interrupted run.")


class ExecutionKeywords(TypedDict, total=False):
    jobs: int
    scheduler: Any
    client: Any
    checkpoint: str | os.PathLike[str] | None
    resume: bool


def execution_from(client: Any = None, **options: Any) -> Execution:
    known = [field.name for field in fields(Execution)]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"Unknown option '{unknown[0]}'. Check its spelling.")
    return Execution(**(options if client is None else {**options, "scheduler": client}))


def run_chunks(task: Task, source: Source, size: int, execution: Execution, progress: Progress) -> list[ChunkResult]:
    """Chunks do not depend on where they run, so neither do the answers."""
    checkpoint = None
    if execution.checkpoint is not None:
        job = f"{lasting_repr(task)} {source.options!r} {size}"
        checkpoint = Checkpoint(Path(execution.checkpoint), job, source.fingerprint)
    parts = checkpoint.load() if checkpoint and execution.resume else {}
    waiting = ((index, chunk) for index, chunk in enumerate(source.chunks(size)) if index not in parts)
    done, start = sum(len(part.ids) for part in parts.values()), time.monotonic()
    progress(done, source.count)
    finished = _run(partial(_as_here, task, jit_in_use()), waiting, execution)
    with _keeping_on_failure(checkpoint, parts), closing(finished):
        for index, part in finished:
            parts[index] = part
            done += len(part.ids)
            if checkpoint and time.monotonic() - start > _QUIET_SECONDS and done < source.count:
                checkpoint.keep(parts)
            progress(done, source.count)
    if checkpoint and isinstance(execution.checkpoint, HeldFolder):
        execution.checkpoint.hold(checkpoint, parts)
        if time.monotonic() - start > _QUIET_SECONDS:
            with suppress(InputError):  # The outputs may still be writable.
                checkpoint.keep(parts)
    elif checkpoint:
        checkpoint.clear()
    return [parts[index] for index in sorted(parts)]


@contextmanager
def _keeping_on_failure(checkpoint: Checkpoint | None, parts: dict[int, ChunkResult]) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if checkpoint:
            checkpoint.keep(parts)
        raise
    except WorkerLost as error:
        if not checkpoint:
            template = "{error} Pass checkpoint=folder to keep what is finished."
            raise WorkerLost(Message(Code.WORKER_LOST, template, error=error)) from None
        checkpoint.keep(parts)
        template = "{error} What is finished is kept in {folder}; add {resume} to go on."
        resume = argument("resume", True)
        raise WorkerLost(
            Message(Code.WORKER_LOST, template, error=error, folder=checkpoint.folder, resume=resume)
        ) from None
    except Exception:
        if checkpoint and parts:
            with suppress(InputError):
                checkpoint.keep(parts)
        raise


def _work(task: Task, index: int, chunk: Chunk) -> tuple[int, ChunkResult]:
    return index, task(table_of(chunk))


def _as_here(task: Task, jit: bool, table: Table) -> ChunkResult:
    """A worker knows nothing of the job that it works for."""
    with use_jit(jit):
        return task(table)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what an interrupt means.
    if os.name == "posix":  # Elsewhere an orphan's parent id does not change.
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _run(task: Task, chunks: Iterator[tuple[int, Chunk]], execution: Execution) -> Generator[tuple[int, ChunkResult]]:
    if execution.scheduler is not None:
        yield from _on_dask(task, chunks, execution.scheduler)
    elif execution.jobs == 1:
        yield from (_work(task, *chunk) for chunk in chunks)
    else:
        from joblib import Parallel, delayed
        from joblib.externals.loky.process_executor import TerminatedWorkerError

        pool = Parallel(
            execution.jobs,
            backend="loky",
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
            initializer=_start_worker,
            initargs=(os.getpid(),),
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tasks .* (cancelled|not used)", UserWarning)
            # joblib takes the memory that compiling needs for a leak, and starts a new worker.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
            try:
                yield from pool(delayed(_work)(task, *chunk) for chunk in chunks)
            except TerminatedWorkerError:
                raise WorkerLost("A worker process was killed, perhaps for lack of memory. Try fewer jobs.") from None
            except BrokenExecutor as error:
                raise WorkerLost(f"The worker processes failed: {error} Try one job.") from None


@contextmanager
def _dask_client(scheduler: Any) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install '.[dask]' in the optcomb checkout.") from None
    try:
        connection = (
            distributed.Client(scheduler, timeout=10, set_as_default=False)
            if isinstance(scheduler, str)
            else nullcontext(scheduler)
        )
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler at {scheduler} ({error}). Check the address.") from None
    with connection as client, warnings.catch_warnings():
        # Chunks travel inside their tasks, not by scatter, so that the scheduler can rerun those of a lost worker.
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)
        try:
            with doing("waiting for Dask workers"):
                client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError("The Dask scheduler has no workers. Start some with `dask worker ADDRESS`.") from None
        yield client


@contextmanager
def executor_for(execution: Execution) -> Iterator[Executor]:
    """For the many short rounds of one search. The kernels release the GIL, so jobs are threads."""
    if execution.scheduler is not None:
        with _dask_client(execution.scheduler) as client:
            sent: WeakKeyDictionary[PaddedStack, Any] = WeakKeyDictionary()  # A replay's stacks are used once.

            def on_dask(jobs: Any) -> Any:
                sent.update({job[0]: client.submit(copy, job[0], pure=False) for job in jobs if job[0] not in sent})
                return client.gather(
                    [client.submit(PaddedStack.fit, sent[job[0]], *job[1:], pure=False) for job in jobs]
                )

            yield on_dask
    elif execution.jobs == 1:
        yield here
    else:
        with ThreadPoolExecutor(execution.jobs if execution.jobs > 0 else os.cpu_count()) as pool:
            yield lambda jobs: list(pool.map(lambda job: PaddedStack.fit(*job), jobs))


def _on_dask(task: Task, chunks: Iterator[tuple[int, Chunk]], scheduler: Any) -> Iterator[tuple[int, ChunkResult]]:
    with _dask_client(scheduler) as client:
        import distributed

        running, futures = distributed.as_completed(loop=client.loop), set()

        def submit(count: int) -> None:
            for chunk in islice(chunks, count):
                future = client.submit(_work, task, *chunk, pure=False)
                futures.add(future)
                running.add(future)

        try:
            submit(3 * sum(client.nthreads().values()) or 1)
            for future in running:
                yield future.result()
                futures.discard(future)
                submit(1)
        except distributed.KilledWorker as error:
            raise WorkerLost(f"A chunk killed every worker that tried it; give them more memory. {error}") from None
        finally:
            client.cancel(list(futures))
