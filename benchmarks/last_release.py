"""This checkout beside the last release, which is unpacked from git. They take turns."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.datasets import DATASETS, data_path
from benchmarks.harness import Row, isolated, timed
from benchmarks.long_runs import write_long_runs
from bidsapp.simulate.study import write_study

_ROOT = Path(__file__).parents[1]
_RELEASE, _COMMIT = "0.3.0", "5329a3f"
# Each release has these in its own benchmarks. The first fit also loads the kernels.
_FIT = """
from benchmarks.datasets import real
from benchmarks.harness import timed
forrest = real("forrest")
print(timed(forrest.fit, forrest.data, n_parcels=500, repeats=4)[0])
"""


@contextmanager
def _unpacked_release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", _COMMIT], cwd=_ROOT)
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
        yield Path(folder)


def _python(tree: Path, *words: object) -> str:
    environment = os.environ | {"PYTHONPATH": str(tree), "BAYESPARC_TEST_DATA": str(data_path("."))}
    command = [sys.executable, *map(str, words)]
    return subprocess.check_output(
        command, cwd=tree, env=environment, text=True, stderr=subprocess.PIPE
    )


def _command(root: Path, *flags: str) -> Callable[[Path], float]:
    def seconds(tree: Path) -> float:
        with tempfile.TemporaryDirectory() as out:
            return timed(_python, tree, "-m", "bidsapp", root, out, "participant", *flags)[0]

    return seconds


def _row(title: str, seconds: Callable[[Path], float], release: Path, n_turns: int) -> Row:
    turns = [(seconds(release), seconds(_ROOT)) for _ in range(n_turns)]
    before, now = map(min, zip(*turns, strict=True))
    return {"": title, f"{_RELEASE}, s": before, "now, s": now, f"× {_RELEASE}": now / before}


def _thousand_participants(folder: Path) -> Path:
    """Write one participant, and 999 more with empty files."""
    root = write_study(folder, 1, 2, (8, 8, 6), 5).derivatives
    for number in range(1000, 1999):
        (root / f"sub-{number}/func").mkdir(parents=True)
        for path in (root / "sub-01/func").iterdir():
            (root / f"sub-{number}/func" / path.name.replace("sub-01", f"sub-{number}")).touch()
    return root


def last_release() -> list[Row]:
    """the best of up to three turns, beside the last release"""
    name, n_parcels, flags = DATASETS["forrest"]
    forrest = _command(data_path(name), flags[0], f"--n-parcels={n_parcels}")
    with _unpacked_release() as release, tempfile.TemporaryDirectory() as folder:
        finding = _command(
            _thousand_participants(Path(folder, "many")), "--participant-label=01", "--dry-run"
        )
        isolated(write_long_runs, Path(folder, "long"))
        return [
            _row("the fit of forrest", lambda tree: float(_python(tree, "-c", _FIT)), release, 2),
            _row("the command on forrest", forrest, release, 3),
            _row("the command on long runs", _command(Path(folder, "long")), release, 1),
            _row("a dry run for one participant of 1,000", finding, release, 3),
        ]
