"""How kernels are compiled, cached, and dispatched on the type of their model."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import overload

from bidsapp.caches import cache_folder, seed_from_prebuilt

Function = TypeVar("Function", bound=Callable[..., Any])

# A cast for kernels: with one integer type, each function is compiled once.
as_index: Any = np.int64
# numba checks a signed index for being negative, which costs time in the hottest loops.
as_unsigned: Any = np.uint32

# Enough freedom to vectorise sums, while infinities and NaNs keep their meaning.
_VECTORISE = {"reassoc", "contract", "nsz"}


@cache
def kernel_folder() -> Path:
    """Return the cache for this version of the kernels.

    numba only notices changes to the file that defines a kernel, but kernels inline code from
    other files. So the folder is named by a digest of all files that have kernels.
    """
    digest = hashlib.sha256()
    package = Path(__file__).parent
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        # Every file with kernels imports from here, and this line makes this file count too.
        if b"from bidsapp.jit import" in source:
            digest.update(source)
    folder = cache_folder() / f"kernels-{digest.hexdigest()[:12]}"
    seed_from_prebuilt(folder)
    return folder


def _compile(function: Function, **options: Any) -> Function:
    """Apply `numba.njit` with these `options`, and with its cache in `kernel_folder`."""
    # The setting is global, so it is put back for other packages that use numba.
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(kernel_folder())
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """Compile a `function` that may allocate arrays, when it is first called."""
    return _compile(function)


def inner(function: Function) -> Function:
    """Compile a hot `function` that allocates nothing: vectorised, with no reference counting."""
    return _compile(function, fastmath=_VECTORISE, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a step of a hot loop as `inner` does, and into its callers.

    A call passes every field of every array in its arguments, which can cost more than the step.
    """
    return _compile(function, fastmath=_VECTORISE, _nrt=False, forceinline=True)


def implements(
    operation: Callable[..., Any], model_class: type, allocates: bool = False, inline: bool = False
) -> Callable[[Function], Function]:
    """Make kernels run the decorated function when they call `operation` on a `model_class`.

    Parameters
    ----------
    operation
        The plain function that kernels call, with a model as its first argument.
    model_class
        The `NamedTuple` of the models that the decorated function is for.
    allocates
        Whether the decorated function makes arrays. If not, it is compiled as by `inner`.
    inline
        Whether it is compiled into its callers, as by `inlined`.
    """
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": _VECTORISE, "_nrt": allocates}
    options["forceinline"] = inline

    def register(function: Function) -> Function:
        def choose(model: Any, *_: Any) -> Function | None:
            # numba passes the arguments' types, and tries the other implementations after None.
            if getattr(model, "instance_class", None) is model_class:
                return function
            return None

        overload(operation, jit_options=options, strict=False)(choose)
        return function

    return register
