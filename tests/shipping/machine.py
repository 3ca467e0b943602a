"""What the shipping tests ask of this machine: commands, a Debian base, and a one-node Slurm."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support import daemons, free_port, wait_until

ROOT = Path(__file__).parents[2]
SLURM_SCRIPT = ROOT / "containers/submit-slurm.sh"
BASE_IMAGE = "python:3.12-slim-bookworm"
# pip gets this machine's certificates and settings while building; the image does not.
CA_BUNDLE = "/etc/ssl/certs/ca-certificates.crt"
PIP_FILES = [path for path in (CA_BUNDLE, "/etc/pip.conf") if Path(path).is_file()]
needs_slurm = pytest.mark.skipif(
    not shutil.which("slurmctld") or os.getuid() != 0, reason="needs Slurm, munge and root"
)


def call(*words, code=0, **options):
    """Run a command, check its exit code, and return all that it printed."""
    process = subprocess.run(
        list(map(str, words)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    assert process.returncode == code, process.stdout[-5000:]
    return process.stdout


def make_debian(target, *packages):
    """Make a stand-in for the base image, which needs no registry: a folder, or a .tar."""
    sources = [
        Path("/etc/apt/sources.list"),
        *sorted(Path("/etc/apt/sources.list.d").glob("debian*")),
    ]
    unwanted = ("doc", "locale", "man")
    call(
        "mmdebstrap",
        "--mode=root",
        "--variant=apt",
        *(f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in unwanted),
        f"--include={','.join(['ca-certificates', *packages])}",
        "bookworm",
        target,
        next(filter(Path.is_file, sources)),
    )


@contextlib.contextmanager
def slurm():
    """Start Slurm on loopback, and yield a function that runs a command beside it."""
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

        def ask(*words, **variables):
            options = {"env": environment | variables, "capture_output": True, "text": True}
            return subprocess.run(words, **options).stdout

        wait_until(lambda: "idle" in ask("sinfo"))
        yield ask
