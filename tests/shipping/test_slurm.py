"""The submission script on a real one-node Slurm, bound to loopback. It needs root."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support import assert_valid_bids, daemons, free_port, one, wait_until

pytestmark = [
    pytest.mark.shipping,
    pytest.mark.skipif(
        not shutil.which("slurmctld") or os.getuid() != 0, reason="needs Slurm, munge and root"
    ),
]
SCRIPT = Path(__file__).parents[2] / "containers/submit-slurm.sh"


@pytest.fixture
def slurm():
    # Socket paths must be short, so this is not under pytest's own folder.
    with tempfile.TemporaryDirectory() as name, daemons() as start:
        folder, host = Path(name), socket.gethostname().partition(".")[0]
        folder.chmod(0o755)
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        (folder / "slurm.conf").write_text(f"""
            ClusterName=test
            SlurmctldHost={host}(127.0.0.1)
            SlurmctldPort={free_port()}
            SlurmdPort={free_port()}
            CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
            SlurmUser=root
            AuthInfo=socket={folder}/munge
            ProctrackType=proctrack/linuxproc
            TaskPlugin=task/none
            MpiDefault=none
            MaxArraySize=1
            SelectType=select/cons_tres
            StateSaveLocation={folder}/state
            SlurmdSpoolDir={folder}/spool
            SlurmctldPidFile={folder}/slurmctld.pid
            SlurmdPidFile={folder}/slurmd.pid
            NodeName={host} NodeAddr=127.0.0.1 CPUs={os.cpu_count()}
            PartitionName=all Nodes={host} Default=YES State=UP
        """)
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        environment = os.environ | {"SLURM_CONF": f"{folder}/slurm.conf", "PATH": path}
        files = [f"--{kind}-file={folder}/{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
        wait_until((folder / "munge").exists)
        start("slurmctld", "-D", env=environment)
        start("slurmd", "-D", env=environment)
        yield environment


def test_an_array_of_participants_then_the_group(slurm, study, tmp_path):
    def ask(*words, **variables):
        return subprocess.run(words, env=slurm | variables, capture_output=True, text=True).stdout

    wait_until(lambda: "idle" in ask("sinfo"))
    out, contrast = tmp_path / "my $(results) 100%", "it's=faces - houses"
    variables = {
        "BAYESPARC_SBATCH_ARGS": "--cpus-per-task=1",
        "BAYESPARC_GROUP_ARGS": "--atlas-name Mine",
    }
    assert "Submitted 2 participants" in ask(
        SCRIPT, study.derivatives, out, "--contrast", contrast, **variables
    )
    wait_until(lambda: not ask("squeue", "--noheader"), seconds=300)
    assert one(out, "tpl*atlas-Mine*pairedtest_metrics.tsv")
    assert len(list(out.rglob("sub-*contrast-itS_stat-z_desc-parcel*.gz"))) == 2
    assert len(list(out.glob("logs/slurm-*.log"))) == 3
    assert_valid_bids(out)
