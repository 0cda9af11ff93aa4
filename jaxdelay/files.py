"""Reading text as people save it, and writing files atomically."""

import codecs
import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxdelay.errors import JaxdelayError

PathLike = str | os.PathLike[str]

_OWNER_ONLY = stat.S_IRUSR | stat.S_IWUSR

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with open(Path(path).expanduser(), "rb") as file:
            raw = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise JaxdelayError(
            f"cannot read {path}: {getattr(error, 'strerror', error)}"
        ) from None
    if len(raw) > limit:
        raise JaxdelayError(f"{path} is larger than the limit of {limit:,} bytes")
    return raw


def decode(raw: bytes, place: str, encoding: str | None = None) -> tuple[str, str]:
    """The text with Unix line ends, and the encoding that was used."""
    encoding = encoding or _detect(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise JaxdelayError(f"unknown encoding '{encoding}'") from None
    except UnicodeError as error:
        raise JaxdelayError(
            f"{place} is not {encoding} text ({error}); save it as UTF-8"
        ) from None
    if sum(map(text.count, "\0\1\2\3\4\5\6")) > len(text) / 20:
        raise JaxdelayError(f"{place} is not a text file")
    text = text.replace("\0", "").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace(
        "\r", "\n"
    ), encoding


def _detect(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    if raw.count(0) > len(raw) / 4:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    with contextlib.suppress(UnicodeDecodeError):
        raw.decode("utf-8")
        return "utf-8"
    # Western text has lone accented letters; statistics are only reliable on whole foreign words.
    high = bytes(byte > 127 for byte in raw[:100_000])
    if b"\1\1\1" not in high:
        return "cp1252" if set(raw).isdisjoint(b"\x81\x8d\x8f\x90\x9d") else "cp850"
    from charset_normalizer import from_bytes

    best = from_bytes(raw[:100_000]).best()
    return best.encoding if best else "latin-1"


def check_target(path: PathLike, suffixes: tuple[str, ...]) -> Path:
    """Refuse an output path before the work that would fill it."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise JaxdelayError(
            f"cannot write {path}: the name must end in {' or '.join(suffixes)}"
        )
    if target.is_dir():
        raise JaxdelayError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise JaxdelayError(
            f"cannot write {path}: the folder {target.parent} does not exist"
        )
    if not os.access(target.parent, os.W_OK):
        raise JaxdelayError(f"cannot write {path}: no permission")
    return target


def flush_to_disk(path: Path) -> None:
    """Wait until a file would survive a power cut."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def copy_permissions(old: Path, new: Path, plus: int = 0) -> None:
    """Give `new` the group of `old`, and its mode with the bits `plus`.

    Nothing happens if there is no `old`, or if the file system has no permissions.
    """
    with contextlib.suppress(OSError):
        status = old.stat()
        if hasattr(os, "chown"):
            with contextlib.suppress(OSError):  # only a member may choose a group
                os.chown(new, -1, status.st_gid)
        new.chmod(stat.S_IMODE(status.st_mode) | plus)


@contextlib.contextmanager
def atomically(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds.

    A file that is replaced keeps its permissions, and they guard the scratch file too.
    """
    target = Path(path).expanduser().resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if target.exists():
            scratch.touch(_OWNER_ONLY)
            copy_permissions(target, scratch, plus=_OWNER_ONLY)
        yield scratch
        flush_to_disk(scratch)
        copy_permissions(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise JaxdelayError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
