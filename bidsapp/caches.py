"""Where compiled kernels and font lists are kept, also without a writable home."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def _is_writable(folder: Path) -> bool:
    """Make the folder if need be, and tell whether a file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _is_private(folder: Path) -> bool:
    """Tell whether it is a real folder of this user's, to which nobody else has access."""
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid():
        return False
    return not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)


def _private_temporary_folder() -> Path:
    """Return this user's lasting folder among the temporary files, or else one for this process."""
    # numba unpickles its cache, so a folder that another user can write to is never trusted.
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"bayesparc-cache-{os.getuid()}"
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            if _is_private(folder) and _is_writable(folder):
                return folder
    folder = Path(tempfile.mkdtemp(prefix="bayesparc-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def cache_folder() -> Path:
    """Return the first writable of $NUMBA_CACHE_DIR, the user's cache and a private folder."""
    # Unlike Path.expanduser, this does not raise for a user who has no home.
    default_cache = os.path.expanduser("~/.cache")  # noqa: PTH111
    user_cache = os.environ.get("XDG_CACHE_HOME") or default_cache
    for parent in (os.environ.get("NUMBA_CACHE_DIR"), user_cache):
        if not parent:
            continue
        folder = Path(parent) / "bayesparc"
        if folder.is_absolute() and _is_writable(folder):
            return folder
    return _private_temporary_folder()


def seed_from_prebuilt(folder: Path) -> None:
    """Start the kernel cache `folder` from the read-only one in a container image, if any."""
    prebuilt_root = os.environ.get("BAYESPARC_PREBUILT_CACHE", os.devnull)
    prebuilt = Path(prebuilt_root, "bayesparc", folder.name)
    if folder.exists() or not prebuilt.is_dir():
        return
    # Jobs may start together: each makes a copy, and the first to finish provides the cache.
    with suppress(OSError), tempfile.TemporaryDirectory(dir=folder.parent) as temporary:
        copy = Path(temporary, "copy")
        shutil.copytree(prebuilt, copy, copy_function=shutil.copyfile)
        copy.rename(folder)


def redirect_matplotlib_cache() -> None:
    """Keep matplotlib's font list with our other caches. Call before importing matplotlib."""
    os.environ.setdefault("MPLCONFIGDIR", str(cache_folder() / "matplotlib"))
