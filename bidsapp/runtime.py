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
    """A fit after `n_finished` rounds: each chain's arrays by name, in the format `version`."""

    version: int
    n_finished: int
    chains: list[dict[str, np.ndarray]]


class Checkpoint(Protocol):
    def load(self) -> Snapshot | None:
        """Return what was last saved, if anything."""

    def save(self, snapshot: Snapshot) -> None:
        """Offer a snapshot for saving."""


@dataclass(frozen=True)
class Runtime:
    n_jobs: int = 1
    progress: Callable[[int, int], None] | None = None
    checkpoint: Checkpoint | None = None
    client: Any = None


_current: ContextVar[Runtime] = ContextVar("runtime")


def current() -> Runtime:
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
    """Limit the threads inside the block, where each would hold much memory."""
    return using(n_jobs=min(current().n_jobs, n_jobs))


def map_threads(function: Callable[..., Any], *items: Sequence[Any]) -> list[Any]:
    """Map in threads, which share out any that are left over for their own maps."""
    n_jobs = min(current().n_jobs, len(items[0]))
    if n_jobs <= 1:
        return list(map(function, *items))
    context, own = copy_context(), Runtime(n_jobs=current().n_jobs // n_jobs)

    def inherit() -> None:
        for variable, value in (*context.items(), (_current, own)):
            variable.set(value)

    with ThreadPoolExecutor(n_jobs, initializer=inherit) as pool:
        return list(pool.map(function, *items))


def _call_remotely(call: Callable[..., Any], *arguments: Any) -> Any:
    with threadpool_limits(1):
        return call(*arguments)


def map_chains(function: Callable[..., Any], *items: Sequence[Any]) -> list[Any]:
    """Map a picklable `function` over the chains, on the Dask cluster if there is one."""
    client = current().client
    if client is None:
        return map_threads(function, *items)
    # Sent as a task rather than scattered, so that the scheduler can replace a lost copy.
    shared = client.submit(partial, function, pure=False)
    tasks = [
        client.submit(_call_remotely, shared, *row, pure=False) for row in zip(*items, strict=True)
    ]
    return client.gather(tasks)
