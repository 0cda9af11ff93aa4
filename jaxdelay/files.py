"""Reading text as people save it, and writing files atomically."""

import codecs
import contextlib
import os
import re
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxdelay.errors import JaxdelayError

PathLike = str | os.PathLike[str]

_OWNER_ONLY = stat.S_IRUSR | stat.S_IWUSR

# The mark of UTF-32-LE begins with that of UTF-16-LE, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 100_000  # enough to guess an encoding from
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{3}")
_NOT_IN_CP1252 = b"\x81\x8d\x8f\x90\x9d"  # DOS's cp850 has characters for these

# Text has next to none of these characters, and binary files have many.
_CONTROL_CHARACTERS = "\0\1\2\3\4\5\6"
_CHARACTERS_PER_CONTROL = 20  # text has at least so many
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
_LINE_ENDS = ("\r\r\n", "\r\n", "\r")  # longest first, as each holds the next


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with open(Path(path).expanduser(), "rb") as file:
            raw = file.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise JaxdelayError(f"cannot read {path}: {cause}") from None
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
    controls = sum(text.count(character) for character in _CONTROL_CHARACTERS)
    if controls > len(text) / _CHARACTERS_PER_CONTROL:
        raise JaxdelayError(f"{place} is not a text file")
    return _tidied(text), encoding


def _tidied(text: str) -> str:
    """Without the marks that editors leave, and with Unix line ends."""
    text = text.replace("\0", "")
    text = text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
    for line_end in _LINE_ENDS:
        text = text.replace(line_end, "\n")
    return text


def _detect(raw: bytes) -> str:
    """The likeliest encoding."""
    for mark, name in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return name
    # In UTF-16, every other byte of Latin text is zero.
    if raw.count(0) > len(raw) / 4:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    with contextlib.suppress(UnicodeDecodeError):
        raw.decode("utf-8")
        return "utf-8"
    return _legacy_encoding(raw)


def _legacy_encoding(raw: bytes) -> str:
    """The likeliest encoding of text that is not Unicode.

    Statistics are only reliable on whole foreign words. Western text has lone accented
    letters, so it is told apart by having no three bytes in a row beyond ASCII.
    """
    sample = raw[:_SAMPLE_BYTES]
    if not _FOREIGN_WORD.search(sample):
        return "cp1252" if set(raw).isdisjoint(_NOT_IN_CP1252) else "cp850"

    from charset_normalizer import from_bytes

    best = from_bytes(sample).best()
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
