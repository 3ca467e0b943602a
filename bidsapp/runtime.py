"""Where a fit's chains run, who hears of its progress, and where it is checkpointed.

None of this changes a result: every step draws from a generator fixed by the seed alone.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Snapshot:
    """The state of a fit between two rounds.

    Attributes
    ----------
    version
        That of the format of the arrays.
    n_finished
        The number of rounds that are done.
    chains
        For each chain, its arrays by name.
    """

    version: int
    n_finished: int
    chains: list[dict[str, np.ndarray]]


class Checkpoint(Protocol):
    """Where a fit keeps a `Snapshot`, to go on from it after an interruption."""

    def load(self) -> Snapshot | None:
        """Return what was last saved, if anything."""

    def save(self, snapshot: Snapshot) -> None:
        """Offer a `snapshot` for saving."""


@dataclass(frozen=True)
class Runtime:
    """How fits are run. Read it with `current`, and change it with `using`.

    Attributes
    ----------
    n_jobs
        The most threads that `map_threads` may use.
    progress
        Is called with the number of steps that are done, and their total.
    checkpoint
        Where to save the fit, and to look for an interrupted one.
    client
        The Dask client to which `map_chains` sends the chains, or None to use threads.
    """

    n_jobs: int = 1
    progress: Callable[[int, int], None] | None = None
    checkpoint: Checkpoint | None = None
    client: Any = None


_current: ContextVar[Runtime] = ContextVar("runtime")


def current() -> Runtime:
    """Return the `Runtime` of the innermost `using` block, or else the default one."""
    return _current.get(Runtime())


@contextmanager
def using(**changes: Any) -> Iterator[None]:
    """Change fields of the `Runtime` for the fits made inside the block."""
    token = _current.set(replace(current(), **changes))
    try:
        yield
    finally:
        _current.reset(token)


def at_most(n_jobs: int) -> AbstractContextManager[None]:
    """Allow at most `n_jobs` threads inside the block, where each would hold much memory."""
    return using(n_jobs=min(current().n_jobs, n_jobs))


def map_threads(function: Callable[..., Any], *items: Sequence[Any]) -> list[Any]:
    """Return `list(map(function, *items))`, computed in up to `current().n_jobs` threads.

    If there are fewer items than threads allowed, the spare ones are shared out for any maps
    inside `function`. Those threads have no progress, checkpoint or Dask client.
    """
    n_threads = min(current().n_jobs, len(items[0]))
    if n_threads <= 1:
        return list(map(function, *items))
    callers_context = copy_context()
    thread_runtime = Runtime(n_jobs=current().n_jobs // n_threads)

    def inherit_context() -> None:
        for variable, value in callers_context.items():
            variable.set(value)
        _current.set(thread_runtime)

    with ThreadPoolExecutor(n_threads, initializer=inherit_context) as pool:
        return list(pool.map(function, *items))


def _call_remotely(call: Callable[..., Any], *arguments: Any) -> Any:
    """Run on a Dask worker, with the linear algebra in one thread."""
    with threadpool_limits(1):
        return call(*arguments)


def map_chains(function: Callable[..., Any], *items: Sequence[Any]) -> list[Any]:
    """Map a picklable `function` over the chains, on the Dask cluster if there is one.

    Each sequence in `items` holds one argument of `function`, with a value for each chain.
    """
    client = current().client
    if client is None:
        return map_threads(function, *items)
    # Sent as a task rather than scattered, so that the scheduler can replace a lost copy.
    remote_function = client.submit(partial, function, pure=False)
    tasks = []
    for arguments in zip(*items, strict=True):
        tasks.append(client.submit(_call_remotely, remote_function, *arguments, pure=False))
    return client.gather(tasks)
