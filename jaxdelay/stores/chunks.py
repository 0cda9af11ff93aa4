"""How a store's chunks are encoded, and whether one is still as it was written."""

import os
from pathlib import Path

from numcodecs import CRC32, Blosc, Zstd

# Named here, whatever Zarr's default, because a Blosc chunk states its own length.
COMPRESSOR = Blosc(cname="lz4", clevel=5, shuffle=Blosc.SHUFFLE)
# Fletcher's checksum would not do: it is 0 for zeros, so a wiped chunk would pass.
CHECKSUM = CRC32()

# A Blosc header has 16 bytes, and its last four give the length of the whole chunk.
_HEADER_BYTES = 16
_LENGTH_FIELD = slice(12, 16)
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"  # format 1 allows this compressor too


def _is_complete(header: bytes, size: int) -> bool:
    """Blosc trusts its header, and would read past the end of a chunk cut short."""
    if header.startswith(_ZSTANDARD_MARK):
        return True  # its decoder finds a cut for itself
    stated = int.from_bytes(header[_LENGTH_FIELD], "little")
    return size >= _HEADER_BYTES and stated == size


def is_whole(file: Path) -> bool:
    """Whether a chunk is there at its full length. This reads only the header."""
    try:
        with open(file, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            return _is_complete(stream.read(_HEADER_BYTES), size)
    except FileNotFoundError:
        return False


def decodes(content: bytes, has_checksum: bool) -> bool:
    """Whether a chunk can be decompressed, and matches its checksum if it has one."""
    if not _is_complete(content[:_HEADER_BYTES], len(content)):
        return False
    compressor = Zstd() if content.startswith(_ZSTANDARD_MARK) else COMPRESSOR
    try:
        values = compressor.decode(content)
        if has_checksum:
            CHECKSUM.decode(values)
    except (RuntimeError, ValueError, SystemError):  # the last for a negative length
        return False
    return True


def is_intact(file: Path, has_checksum: bool) -> bool:
    """Whether a chunk is there and decodes. This reads all of it."""
    try:
        return decodes(file.read_bytes(), has_checksum)
    except FileNotFoundError:
        return False
