"""The folder in which the command line keeps compiled code. Without it, all still works."""

import contextlib
import os
import re
import stat
import sys
import warnings
from pathlib import Path

MAX_BYTES = 2**30

_FAILED_READ = re.compile(r"Error reading persistent compilation cache entry for '([^']*)'")


def _is_private(path: Path) -> bool:
    """The cache holds code, so whoever can write to it could run anything as this user."""
    if not hasattr(os, "getuid"):  # on Windows, the user's own folders are private
        return True
    own, shared = path.stat(), stat.S_IWGRP | stat.S_IWOTH
    above = [parent.stat() for parent in path.parents]
    return (own.st_uid == os.getuid() and not own.st_mode & shared) and all(
        p.st_uid in (0, os.getuid()) and (not p.st_mode & stat.S_IWOTH or p.st_mode & stat.S_ISVTX)
        for p in above
    )


def _entries(folder: Path) -> list[Path]:
    return list(folder.glob("*-cache"))


def _trim(folder: Path) -> None:
    """Keep the newest entries that fit. JAX's own cap needs a further package, and a lock."""
    sizes = {entry: entry.stat() for entry in _entries(folder)}
    room = MAX_BYTES
    for entry in sorted(sizes, key=lambda e: -max(sizes[e].st_atime, sizes[e].st_mtime)):
        room -= sizes[entry].st_size
        if room < 0:
            entry.unlink(missing_ok=True)


def private_folder() -> Path | None:
    """The cache, within its cap; or None if there can be no safe one."""
    try:
        usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or usual
        folder = (Path(base) / "jfluid").resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            _trim(folder)
            return folder
    except (OSError, RuntimeError):
        return None
    warnings.warn(f"Compiled code is not kept, since others can write to {folder}.", stacklevel=1)
    return None


def heals(message: str) -> bool:
    """Whether a warning is JAX's about the cache. A damaged entry goes, and is written anew."""
    import jax

    folder, damaged = jax.config.values["jax_compilation_cache_dir"], _FAILED_READ.match(message)
    if damaged and folder:
        with contextlib.suppress(OSError):  # the warning names only the program, not its entry
            for entry in _entries(Path(folder)):
                if entry.name.startswith(f"{damaged[1]}-"):
                    entry.unlink()
    return bool(damaged) or message.startswith("Error writing persistent compilation cache")


def keep_compiled_code() -> None:
    """Compiling takes longer than most answers do."""
    import jax

    warnings.filterwarnings("always", "Error reading persistent compilation cache")
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := private_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
