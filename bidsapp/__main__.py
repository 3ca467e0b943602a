"""`python -m bidsapp` is the `bayesparc` command."""

import sys

from bidsapp.cli import main

if __name__ == "__main__":
    sys.exit(main())
