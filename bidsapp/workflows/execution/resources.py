"""How many cores and how much memory a job may use, and how much it will need."""

import os
import re
from pathlib import Path

from bidsapp.errors import UsageError
from bidsapp.jit import kernel_folder

# What a job holds whatever its data: Python, the libraries, and a figure at print size.
_LIBRARIES_MB = 500
# What numba needs besides, if no kernel has been compiled yet.
_COMPILER_MB = 180
# What the chains' graphs need for each node, whatever the number of volumes.
_GRAPH_BYTES_PER_NODE = 1500
_FLOAT32_BYTES = 4
_BYTES_PER_MB = 2**20


def available_cores() -> int:
    """Follow Slurm's allocation, the CPU affinity and the container's quota."""
    from joblib import cpu_count

    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        allocated = os.environ.get(name, "")
        if re.fullmatch(r"[1-9][0-9]*", allocated):
            return min(int(allocated), cpu_count())
    return cpu_count()


def _limit_files(mount: Path, membership_line: str) -> list[Path]:
    """Return the files that may limit the memory of one cgroup, and of its ancestors."""
    _, controllers, name = membership_line.split(":", 2)
    group = Path(name.lstrip("/"))
    levels = (group, *group.parents)
    # Version 2 of cgroups has one hierarchy, without a name. Version 1 has one for memory.
    if not controllers:
        return [mount / level / "memory.max" for level in levels]
    if "memory" in controllers.split(","):
        return [mount / "memory" / level / "memory.limit_in_bytes" for level in levels]
    return []


def cgroup_limit_mb(
    mount: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int | None:
    """Return the tightest memory limit on this process's cgroup or its ancestors, if any.

    `mount` is where the cgroups are, and `membership` the file that lists this process's.
    """
    if not membership.is_file():
        return None
    limits = []
    for line in membership.read_text().splitlines():
        for path in _limit_files(mount, line):
            if not os.access(path, os.R_OK):
                continue
            text = path.read_text().strip()
            # Without a limit, version 2 says "max".
            if text.isdigit():
                limits.append(int(text) // _BYTES_PER_MB)
    return min(limits, default=None)


def fit_memory_mb(n_nodes: int, n_volumes: int, copies: float) -> int:
    """Estimate a job's peak in MB: the libraries, copies of the data, and the chains' graphs.

    Parameters
    ----------
    n_nodes, n_volumes
        The shape of the data, as float32.
    copies
        How many arrays of that size it holds at once.
    """
    base_mb = _LIBRARIES_MB
    has_compiled_kernels = any(kernel_folder().glob("*/*.nbi"))
    if not has_compiled_kernels:
        base_mb += _COMPILER_MB
    bytes_per_node = copies * _FLOAT32_BYTES * n_volumes + _GRAPH_BYTES_PER_NODE
    return round(base_mb + bytes_per_node * n_nodes / _BYTES_PER_MB)


def require_memory(name: str, needed_mb: int, allowed_mb: int | None, here: bool = True) -> None:
    """Raise a `UsageError` for work that needs more memory than it may have.

    Parameters
    ----------
    name, needed_mb
        What the message calls the work, and its estimated peak.
    allowed_mb
        The value of --mem-mb, if any.
    here
        Whether it runs in this process, so that the limits of its cgroup and machine hold too.
    """
    limits = {"--mem-mb": allowed_mb}
    if here:
        installed_bytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits["this job's cgroup"] = cgroup_limit_mb()
        limits["this machine"] = installed_bytes // _BYTES_PER_MB
    for source, limit in limits.items():
        if limit is not None and needed_mb > limit:
            raise UsageError(
                f"{name} needs about {needed_mb:,} MB of memory, but {source} allows {limit:,} MB. "
                "Ask for more, or parcellate less data: --mask gm, a coarser --space, or fewer "
                "runs."
            )
