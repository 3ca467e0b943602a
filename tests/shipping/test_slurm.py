"""The submission script on a real one-node Slurm."""

import pytest

from tests.shipping.machine import SLURM_SCRIPT, needs_slurm, slurm
from tests.support import assert_valid_bids, one, wait_until

pytestmark = [pytest.mark.shipping, needs_slurm]


def test_an_array_of_participants_then_the_group(study, tmp_path):
    out, contrast = tmp_path / "my $(results) 100%", "it's=faces - houses"
    variables = {
        "BAYESPARC_SBATCH_ARGS": "--cpus-per-task=1",
        "BAYESPARC_GROUP_ARGS": "--atlas-name Mine",
    }
    with slurm() as ask:
        printed = ask(SLURM_SCRIPT, study.derivatives, out, "--contrast", contrast, **variables)
        assert "Submitted 2 participants" in printed
        wait_until(lambda: not ask("squeue", "--noheader"), seconds=300)
    assert one(out, "tpl*atlas-Mine*pairedtest_metrics.tsv")
    assert len(list(out.rglob("sub-*contrast-itS_stat-z_desc-parcel*.gz"))) == 2
    assert len(list(out.glob("logs/slurm-*.log"))) == 3
    assert_valid_bids(out)
