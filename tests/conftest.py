import gc

import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from bidsapp.cli import main
from bidsapp.simulate.study import write_study

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
threadpool_limits(1)


def pytest_collection_finish():
    """Spare the collector the libraries' objects, as the command does."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="module", autouse=True)
def quick_outputs(request):
    """Drawing, threads and the disk take most of a small run. Modules ask for `pictures`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", lambda _: None)
        if not request.node.get_closest_marker("pictures"):
            patch.setenv("SLURM_CPUS_PER_TASK", "1")
            for recipe in ("participant.recipe", "group.atlases.publishing"):
                patch.setattr(f"bidsapp.workflows.{recipe}.illustrate", lambda *_: {})
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def run(capsys):
    """Run the command in this process, check its exit code, and return what it printed."""

    def run(*arguments, code=0):
        try:
            returned = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            returned = exit.code
        printed = "".join(capsys.readouterr())
        assert returned == code, printed
        assert "Traceback" not in printed
        return printed

    return run


@pytest.fixture
def study(tmp_path):
    """Two participants with two short runs each: enough to run, too small to take time."""
    return write_study(tmp_path / "study", 2, 2, (7, 8, 5), n_parcels=5, n_volumes=60)
