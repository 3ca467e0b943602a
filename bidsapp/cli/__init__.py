"""The `bayesparc` command."""

import gc
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from bidsapp.cli.configure import parse
from bidsapp.errors import BayesparcError

INTERRUPTED = 130


@contextmanager
def _loading_libraries() -> Iterator[None]:
    """Spare the collector the libraries' objects, which it would search many times and at exit."""
    first_time = "numba" not in sys.modules and gc.isenabled()
    if first_time:
        gc.disable()
    try:
        yield
    finally:
        if first_time:
            gc.freeze()
            gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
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
