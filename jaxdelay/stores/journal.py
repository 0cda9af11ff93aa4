"""The store of a fit or a posterior: the result of each task, as it is finished.

docs/formats.md describes it.
"""

import contextlib
import json
import os
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError
from jaxdelay.files import PathLike, atomically
from jaxdelay.stores.identity import Facts, difference
from jaxdelay.stores.lock import only_writer
from jaxdelay.version import FORMAT_VERSION

HEADER = "journal.json"
_RESULTS = "results.txt"
_SECONDS_BETWEEN_SYNCS = 5  # a kill loses nothing, and a power cut at most this


class Journal:
    def __init__(self, folder: Path, file: BinaryIO) -> None:
        self._folder, self._file = folder, file
        self._lock = threading.Lock()
        self._synced_at = time.monotonic()
        file.seek(0)
        self._known = dict(filter(None, map(_entry, file)))
        file.write(b"\n")  # ends a line that a kill has cut short

    def get(self, key: str) -> Floats | None:
        text = self._known.get(key)
        return None if text is None else np.array(json.loads(text), float)

    def put(self, key: str, result: Floats) -> None:
        entry = f"{key} {json.dumps(result.tolist())}".encode()
        with self._lock, _naming(self._folder):
            self._file.write(b"%08x %s\n" % (zlib.crc32(entry), entry))
            self._file.flush()
            if time.monotonic() - self._synced_at > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced_at = time.monotonic()


def _entry(line: bytes) -> tuple[str, bytes] | None:
    """None for a damaged line, whose task is then done again."""
    checksum, _, entry = line.rstrip(b"\r\n").partition(b" ")
    if not entry or checksum != b"%08x" % zlib.crc32(entry):
        return None
    key, _, text = entry.partition(b" ")
    return key.decode(), text


@contextlib.contextmanager
def open_journal(path: PathLike, job: str, identity: Facts) -> Iterator[Journal]:
    """Begin a store, or resume one that this very job began."""
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise JaxdelayError(f"store must be the path of a folder, not {path!r}")
    folder = Path(path).expanduser()
    with contextlib.ExitStack() as stack:
        with _naming(folder):
            _require_ours_or_empty(folder, job)
            folder.mkdir(exist_ok=True)
            stack.enter_context(only_writer(folder, job))
            _begin_or_compare(folder, job, json.loads(json.dumps(identity)))
            file = stack.enter_context(open(folder / _RESULTS, "a+b"))
            journal = Journal(folder, file)
        yield journal


def _require_ours_or_empty(folder: Path, job: str) -> None:
    if not folder.exists() or (folder / HEADER).exists():
        return
    if not folder.is_dir() or any(not f.name.startswith(".") for f in folder.iterdir()):
        raise JaxdelayError(
            f"{folder} exists, and is not the store of a {job}. Name a new folder"
        )


def _begin_or_compare(folder: Path, job: str, identity: Facts) -> None:
    header = folder / HEADER
    if not header.exists():
        fields = {"format_version": FORMAT_VERSION, "job": job, "identity": identity}
        with atomically(header) as scratch:
            scratch.write_text(json.dumps(fields, indent=1), "utf-8")
        return
    try:
        fields = json.loads(header.read_bytes())
        version, stored = int(fields["format_version"]), dict(fields["identity"])
    except (ValueError, KeyError, TypeError):
        raise JaxdelayError(f"{header} is damaged. Name a new folder") from None
    if version > FORMAT_VERSION:
        raise JaxdelayError(f"{folder} is from a newer jaxdelay; upgrade to resume it")
    if found := difference(stored, identity):
        raise JaxdelayError(
            f"{folder} is the store of another {fields.get('job', job)}: {found}. "
            "Run the same one to resume it, or name a new folder"
        )


@contextlib.contextmanager
def _naming(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise JaxdelayError(f"cannot use the store {folder}: {cause}") from None
