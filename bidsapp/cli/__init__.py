"""The `bayesparc` command."""

import atexit
import gc
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from bidsapp.cli.configure import parse
from bidsapp.errors import BayesparcError

# The shell's exit code for Ctrl-C: 128 + SIGINT.
INTERRUPTED = 130


@contextmanager
def _loading_libraries() -> Iterator[None]:
    """Keep the garbage collector away from the objects that the first imports create.

    They live as long as the process, yet it would search them many times, and again at exit.
    """
    if "numba" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        # This spares the last search for those of later imports too.
        atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv` (default: the process's); return its exit code."""
    if argv is None:
        argv = sys.argv[1:]
    argv = list(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names from users' files may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        config, verbosity = parse(argv)
    except BayesparcError as error:
        print(f"bayesparc: error: {error}", file=sys.stderr)
        return error.exit_code

    # The scientific libraries take seconds to load, so they wait until the arguments are good.
    from bidsapp.caches import redirect_matplotlib_cache

    redirect_matplotlib_cache()
    with _loading_libraries():
        from bidsapp.cli.run import run

    try:
        return run(config, argv, verbosity)
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to go on from here.", file=sys.stderr)
        return INTERRUPTED
