"""What a Dask worker runs.

The scheduler imports this module to read a task. So it imports nothing heavy, and the
work travels as bytes, which a worker opens once it knows that its software matches.
"""

import functools
import hashlib
import pickle
import threading
from collections.abc import Callable
from pathlib import Path

from jaxdelay.errors import JaxdelayError
from jaxdelay.version import __version__

Software = dict[str, str]  # versions, by package

_lock = threading.Lock()


@functools.cache
def _source_digest() -> str:
    """A hash of the package's code, which tells apart two commits of one version."""
    package = Path(__file__).parent.parent
    files = sorted(
        file.relative_to(package).as_posix() for file in package.rglob("*.py")
    )
    digest = hashlib.sha256()
    for name in files:
        if not any(part.startswith(".") for part in name.split("/")):  # editors' copies
            digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def software() -> Software:
    """The packages of this process on which a sweep's numbers depend."""
    import jax
    import jaxlib.version

    return {
        "jaxdelay": f"{__version__} (source {_source_digest()})",
        "jax": jax.__version__,
        "jaxlib": jaxlib.version.__version__,
    }


@functools.lru_cache(maxsize=4)
def _unpickled(function: bytes) -> Callable[..., object]:
    """A job is unpickled once, so that its functions keep their compiled kernels."""
    result: Callable[..., object] = pickle.loads(function)
    return result


def call(expected: Software, function: bytes, arguments: bytes) -> object:
    """Call a pickled function, if this worker has the client's software."""
    for package, version in software().items():
        if version != expected.get(package):
            raise JaxdelayError(
                f"a worker has {package} {version} and the client "
                f"{expected.get(package)}, so their numbers could differ. "
                "Install the same one on both, and restart the workers"
            )
    try:
        with _lock:
            work = _unpickled(function)
    except (ImportError, AttributeError) as error:
        raise JaxdelayError(
            f"a worker cannot load the model: {error}. Install the module that "
            "defines its functions on every worker"
        ) from None
    return work(*pickle.loads(arguments))
