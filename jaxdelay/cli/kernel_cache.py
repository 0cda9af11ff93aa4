"""The folder in which JAX keeps compiled kernels from one command to the next.

An entry is two files: KEY-cache, which is compressed, and KEY-atime, its last use. JAX
writes them in place, so a kill or a full disk can break one, and JAX never mends it.
"""

import contextlib
import hashlib
import importlib
import os
import platform
import shutil
import zlib
from pathlib import Path

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_LIMIT = "JAX_COMPILATION_CACHE_MAX_SIZE"

_MAX_BYTES = 2**28  # for one kind of processor
_MAX_KINDS = 4  # of processor, whose kernels are kept at once
_MIN_COMPILE_SECONDS = 0.1  # a quicker kernel is not worth a file

# The lines of /proc/cpuinfo that say what code a processor runs, on x86 and on ARM.
_PROCESSOR_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def prepare() -> None:
    """Choose a folder, unless the user has. Call this before importing JAX."""
    with contextlib.suppress(OSError):
        if _FOLDER not in os.environ:
            _use_default_folder()
        if os.environ.get(_LIMIT, "-1") != "-1":
            _remove_undated_entries()


def is_complaint(message: object) -> bool:
    """Whether a warning is JAX's, about an entry that it could not read or write."""
    return "persistent compilation cache entry" in str(message)


def remove_broken_entries() -> int:
    """Check every entry, which takes a moment. Gives the number that were removed."""
    broken = [entry for entry in _entries() if _is_broken(entry)]
    for entry in broken:
        _remove(entry)
    return len(broken)


def _use_default_folder() -> None:
    from platformdirs import user_cache_path

    parent = user_cache_path("jaxdelay", ensure_exists=True)
    folder = parent / f"kernels-{_processor()}"
    folder.mkdir(exist_ok=True)
    if not os.access(folder, os.W_OK):
        return
    os.environ[_FOLDER] = str(folder)
    os.environ.setdefault(_LIMIT, str(_MAX_BYTES))
    os.environ.setdefault(
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_MIN_COMPILE_SECONDS)
    )

    os.utime(folder)
    others = [other for other in parent.glob("kernels-*") if other != folder]
    others.sort(key=lambda other: other.stat().st_mtime, reverse=True)
    for unused in others[_MAX_KINDS - 1 :]:
        shutil.rmtree(unused, ignore_errors=True)


def _processor() -> str:
    """A label for this kind of processor.

    Kernels hold machine code, and a home folder may be shared by many machines. Those
    that are alike share their kernels. Where the system does not name its processor,
    each host has its own.
    """
    facts = set()
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        for line in lines:
            if not line.strip():  # the end of the first core
                break
            if line.partition(":")[0].strip() in _PROCESSOR_FIELDS:
                facts.add(line)
    text = "".join(sorted(facts)) or platform.node()
    return f"{platform.machine()}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _entries() -> list[Path]:
    folder = os.environ.get(_FOLDER)
    return list(Path(folder).glob("*-cache")) if folder else []


def _date_of(entry: Path) -> Path:
    return entry.with_name(entry.name.removesuffix("-cache") + "-atime")


def _remove(entry: Path) -> None:
    for file in (entry, _date_of(entry)):
        with contextlib.suppress(OSError):
            file.unlink()


def _remove_undated_entries() -> None:
    """With a limit on size, JAX reads every date and fails if one is missing."""
    entries = _entries()
    dates = set(entries[0].parent.glob("*-atime")) if entries else set()
    for entry in entries:
        if _date_of(entry) not in dates:
            _remove(entry)


def _is_broken(entry: Path) -> bool:
    try:
        content = entry.read_bytes()
    except OSError:
        return False
    if content.startswith(_ZSTANDARD_MARK):
        return _is_broken_zstandard(content)
    try:
        zlib.decompress(content)
    except zlib.error:
        return True
    return False


def _is_broken_zstandard(content: bytes) -> bool:
    """JAX uses the first of these two modules that is installed."""
    for name in ("compression.zstd", "zstandard"):
        try:
            module = importlib.import_module(name)
        except ImportError:
            continue
        try:
            module.decompress(content)
        except module.ZstdError:
            return True
        break
    return False
