"""How many cores and how much memory a job may use, and how much it will need."""

import os
import re
from pathlib import Path

from bidsapp.errors import UsageError
from bidsapp.jit import kernel_folder

_LIBRARIES_MB, _COMPILER_MB = 455, 180


def available_cores() -> int:
    """Follow Slurm's allocation, the CPU affinity and the container's quota."""
    from joblib import cpu_count

    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if re.fullmatch(r"[1-9][0-9]*", os.environ.get(name, "")):
            return min(int(os.environ[name]), cpu_count())
    return cpu_count()


def cgroup_limit_mb(
    mount: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int | None:
    """Return the tightest memory limit on this process's cgroup or its ancestors."""
    limits = []
    lines = membership.read_text().splitlines() if membership.is_file() else []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        version_one = "memory" in controllers.split(",")
        if controllers and not version_one:
            continue
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            path = (
                mount / "memory" / level / "memory.limit_in_bytes"
                if version_one
                else mount / level / "memory.max"
            )
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                limits.append(int(text) >> 20)
    return min(limits, default=None)


def fit_memory_mb(n_nodes: int, n_volumes: int, copies: float) -> int:
    """Estimate the peak: the libraries, copies of the float32 data, and the chains' graphs."""
    base = _LIBRARIES_MB + _COMPILER_MB * (not any(kernel_folder().glob("*/*.nbi")))
    return round(base + (copies * 4 * n_volumes + 1500) * n_nodes / 2**20)


def require_memory(name: str, needed_mb: int, allowed_mb: int | None, here: bool = True) -> None:
    """Refuse work that is over `allowed_mb` or, if it runs `here`, over this process's limits."""
    limits = {"--mem-mb": allowed_mb}
    if here:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") >> 20
        limits |= {"this job's cgroup": cgroup_limit_mb(), "this machine": installed}
    for source, limit in limits.items():
        if limit is not None and needed_mb > limit:
            raise UsageError(
                f"{name} needs about {needed_mb:,} MB of memory, but {source} allows {limit:,} MB. "
                "Ask for more, or parcellate less data: --mask gm, a coarser --space, or fewer "
                "runs."
            )
