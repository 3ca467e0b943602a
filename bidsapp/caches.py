"""Where compiled kernels and font lists are kept, also without a writable home."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path:
    # numba unpickles its cache, so a folder that another user can write to is never trusted.
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"bayesparc-cache-{os.getuid()}"
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            info = folder.lstat()
            ours = stat.S_ISDIR(info.st_mode) and info.st_uid == os.getuid()
            if ours and not info.st_mode & 0o077 and _writable(folder):
                return folder
        except OSError:
            pass
    folder = Path(tempfile.mkdtemp(prefix="bayesparc-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def cache_folder() -> Path:
    """Return the first writable of $NUMBA_CACHE_DIR, the user's cache and a private folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for parent in (os.environ.get("NUMBA_CACHE_DIR"), home):
        if parent and Path(parent).is_absolute() and _writable(Path(parent) / "bayesparc"):
            return Path(parent) / "bayesparc"
    return _private_temporary_folder()


def seed_from_prebuilt(folder: Path) -> None:
    """Start a kernel cache from the read-only one that a container image was built with."""
    prebuilt = Path(
        os.environ.get("BAYESPARC_PREBUILT_CACHE", os.devnull), "bayesparc", folder.name
    )
    if folder.exists() or not prebuilt.is_dir():
        return
    # Jobs may start together: each copies aside, and the first to finish provides the cache.
    with suppress(OSError), tempfile.TemporaryDirectory(dir=folder.parent) as aside:
        shutil.copytree(prebuilt, Path(aside, "copy"), copy_function=shutil.copyfile).rename(folder)


def redirect_matplotlib_cache() -> None:
    """Keep matplotlib's font list with our other caches. Call before importing matplotlib."""
    os.environ.setdefault("MPLCONFIGDIR", str(cache_folder() / "matplotlib"))
