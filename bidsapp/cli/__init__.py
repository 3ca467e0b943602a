"""The `bayesparc` command."""

import io
import sys
from collections.abc import Sequence

from bidsapp.cli.configure import parse
from bidsapp.errors import BayesparcError

INTERRUPTED = 130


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
    from bidsapp.cli.run import run

    try:
        return run(config, argv, verbosity)
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to go on from here.", file=sys.stderr)
        return INTERRUPTED
