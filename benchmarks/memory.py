"""The command's peak memory, beside what `--dry-run` announces."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.datasets import DATASETS, data_path
from benchmarks.harness import Row, peak_gb, timed

# A process of its own, as the libraries that the benchmarks import would add to the peak.
_COMMAND = """
from bidsapp import cli
code = cli.main()
print(open("/proc/self/status").read())
raise SystemExit(code)
"""


def command_cost(root: Path, *flags: str) -> Row:
    def run(*more: str) -> str:
        words = [sys.executable, "-c", _COMMAND, root, out, "participant", "--nprocs=2"]
        return subprocess.check_output([*words, *flags, *more], text=True, stderr=subprocess.PIPE)

    with tempfile.TemporaryDirectory() as out:
        estimate = re.findall(r"about ([\d,]+) MB", run("--dry-run"))[0].replace(",", "")
        seconds, status = timed(run)
    return {"seconds": seconds, "--dry-run GB": int(estimate) / 2**10, "peak GB": peak_gb(status)}


def estimates() -> list[Row]:
    """one participant's peak in GB, and the estimate of --dry-run as a multiple of it"""
    changes = {
        "the default": (),
        "no halves": ("--no-split-half",),
        "band-passed": ("--band-pass", "0.01", "0.1"),
    }
    rows = []
    for name, (folder, _, flags) in DATASETS.items():
        row = {"": name}
        for change, more in changes.items():
            cost = command_cost(data_path(folder), *flags, *more)
            row[change] = f"{cost['peak GB']:.2f}, × {cost['--dry-run GB'] / cost['peak GB']:.2f}"
        rows.append(row)
    return rows
