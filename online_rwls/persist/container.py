"""The saved-state file: a model's record in a checksummed container that holds no code.

docs/file-format.md describes the bytes.
"""

import glob
import hashlib
import json
import math
import os
import secrets
import struct
import sys
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from online_rwls.persist.formats import FORMAT_VERSION
from online_rwls.persist.record import capture, restore

# As in PNG, the odd bytes show up a transfer in text mode.
_MAGIC = b"\x89RWLS\r\n\x1a"
_PREFIX = struct.Struct("<8sIIQ")  # magic, version, lengths of the head and of the data
_DIGEST_SIZE = 32
_DTYPES = ("<f8", "<i8")
_DEFLATED_FROM = 3  # the first format version with a deflated head
_MOST_DEFLATED = 2**12  # bytes of data; more would take long, and shrink little

PATIENCE = 30.0  # seconds to wait for another program to close the file
_PAUSE = 0.05
_REOPENINGS = 20 if sys.platform == "win32" else 0
_IN_USE = (5, 32)  # Windows' "access denied" and "sharing violation"

_Record = dict[str, Any]


class HeldOpen(PermissionError):
    """Windows replaces no file that is open, as it is in a backup or a virus scan."""


def dumps(model: Any) -> bytes:
    """Turn a model into bytes, which hold no code.

    Parameters
    ----------
    model
        An estimator, a `Bootstrap`, a `Monitor` or a `Fleet`.

    Returns
    -------
    bytes
        Models in the same state give the same bytes.
    """
    return encode(model)


def loads(data: bytes | bytearray | memoryview) -> Any:
    """Read a model from bytes.

    Parameters
    ----------
    data
        What `dumps` returned.

    Returns
    -------
    model
        It goes on exactly where the one that was dumped left off.

    Raises
    ------
    ValueError
        If the data is damaged, foreign, or from a newer release.
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"data must be bytes from dumps(), not {type(data).__name__}")
    return decode(bytes(data), "the data")[0]


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model to a file, all or nothing.

    Parameters
    ----------
    model
        An estimator, a `Bootstrap`, a `Monitor` or a `Fleet`.
    path
        The file. One that exists is replaced only if it is empty or a sound saved state.

    Raises
    ------
    ValueError
        If the file holds anything else.
    """
    data = dumps(model)
    if Path(path).exists():
        try:
            if existing := _read(Path(path)):
                _verified(existing, os.fspath(path))
        except ValueError as error:
            raise ValueError(f"{error}; it was left as it is") from None
    write_atomically(Path(path), data)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model from a file.

    Parameters
    ----------
    path
        A file written by `save`, or by `online-rwls run --state`.

    Returns
    -------
    model
        It goes on exactly where the saved one left off.

    Raises
    ------
    ValueError
        If the file is damaged, foreign, or from a newer release.
    """
    return load_with_record(Path(path))[0]


def load_with_record(path: Path) -> tuple[Any, _Record | None]:
    return decode(_read(path), str(path))


def _read(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with _open(path) as file:
        head = file.read(len(_MAGIC))
        return head + file.read() if head == _MAGIC else head  # a foreign file may be huge


def _open(path: Path) -> BinaryIO:
    """Windows refuses a file for the moment in which a save replaces it."""
    for _ in range(_REOPENINGS):
        with suppress(PermissionError):
            return path.open("rb")
        time.sleep(_PAUSE)
    return path.open("rb")


def encode(model: Any, record: _Record | None = None) -> bytes:
    """The file's bytes. `record` is what the command needs to resume."""
    tree = {"model": capture(model)} | ({"command": record} if record else {})
    blobs: list[bytes | memoryview] = []
    index = json.dumps(_as_json(tree, blobs), separators=(",", ":"), allow_nan=False).encode()
    if sum(map(len, blobs)) <= _MOST_DEFLATED:
        index, blobs = b"".join((index, b"\n", *blobs)), []
    head = zlib.compress(index)
    prefix = _PREFIX.pack(_MAGIC, FORMAT_VERSION, len(head), sum(map(len, blobs)))
    digest = hashlib.sha256()
    for part in (prefix, head, *blobs):
        digest.update(part)
    return b"".join((prefix, head, *blobs, digest.digest()))


def _as_json(node: Any, blobs: list[bytes | memoryview]) -> Any:
    """The tree as JSON allows it. Arrays, bytes and non-finite floats move to `blobs`."""
    if type(node) is float and math.isfinite(node):
        return node
    if isinstance(node, dict):
        return {("$" + k if k[:1] == "$" else k): _as_json(v, blobs) for k, v in node.items()}
    if isinstance(node, list | tuple):
        return [item if type(item) in (str, int) else _as_json(item, blobs) for item in node]
    if isinstance(node, np.ndarray):
        array = node.astype(node.dtype.newbyteorder("<"), copy=False)
        if array.dtype.str not in _DTYPES:
            raise TypeError(f"cannot save an array of {node.dtype}")
        words = array.ravel().view("<i8")
        is_kept = words != 0  # a young model's numbers are nearly all 0
        blobs += np.packbits(is_kept).data, words[is_kept].view(np.uint8).data
        return {"$": ["sparse", array.dtype.str, *array.shape]}
    if isinstance(node, bytes):
        blobs.append(node)
        return {"$": ["bytes", len(node)]}
    if isinstance(node, float) and not math.isfinite(node):
        blobs.append(struct.pack("<d", node))
        return {"$": ["float"]}
    return node.item() if isinstance(node, np.generic) else node


def _verified(data: bytes, name: str) -> tuple[int, memoryview, memoryview]:
    """The version, the head and the data of a sound file."""
    if not data or not _MAGIC.startswith(data[: len(_MAGIC)]):
        raise ValueError(f"{name} is {'not' if data else 'empty, not'} a saved online-rwls model")
    if len(data) < _PREFIX.size + _DIGEST_SIZE:
        raise ValueError(f"{name} is truncated: it has only {len(data)} bytes")
    _, version, head_size, data_size = _PREFIX.unpack_from(data)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the {FORMAT_VERSION} "
            "that this release reads; upgrade online-rwls"
        )
    size = _PREFIX.size + head_size + data_size + _DIGEST_SIZE
    if len(data) < size:
        raise ValueError(f"{name} is truncated: it has {len(data):,} of {size:,} bytes")
    body = memoryview(data)[:-_DIGEST_SIZE]
    if len(data) > size or hashlib.sha256(body).digest() != data[-_DIGEST_SIZE:]:
        raise ValueError(f"{name} is damaged or was altered: its checksum does not match")
    return version, body[_PREFIX.size :][:head_size], body[_PREFIX.size + head_size :]


def decode(data: bytes, name: str) -> tuple[Any, _Record | None]:
    version, head, rest = _verified(data, name)

    def take(size: int) -> memoryview:
        nonlocal rest
        if not 0 <= size <= len(rest):
            raise ValueError("an array lies outside the data")
        blob, rest = rest[:size], rest[size:]
        return blob

    def from_json(node: dict[str, Any]) -> Any:
        if "$" not in node:
            return {key.removeprefix("$"): value for key, value in node.items()}
        kind, *shape = node["$"]
        if kind == "bytes":
            return bytes(take(*shape))
        if kind == "float":
            return struct.unpack("<d", take(8))[0]
        if is_sparse := kind == "sparse":
            kind, *shape = shape
        if kind not in _DTYPES or not all(type(length) is int for length in shape):
            raise ValueError(f"unknown kind of array {node['$']!r:.60}")
        size = math.prod(shape)
        if not is_sparse:
            return np.frombuffer(take(8 * size), kind).astype(kind[1:]).reshape(shape)
        is_kept = np.unpackbits(np.frombuffer(take(-(-size // 8)), np.uint8), count=size).view(bool)
        array = np.zeros(size, kind[1:])
        array[is_kept] = np.frombuffer(take(8 * int(np.count_nonzero(is_kept))), kind)
        return array.reshape(shape)

    try:
        index = bytes(head)
        if version >= _DEFLATED_FROM:
            index, _, small = zlib.decompress(index).partition(b"\n")
            rest = memoryview(small) or rest
        tree = json.loads(index, object_hook=from_json)
        return restore(tree["model"]), tree.get("command")
    except (ValueError, TypeError, LookupError, RecursionError, zlib.error) as error:
        raise ValueError(f"{name} does not hold a valid model: {error}") from error


def write_atomically(path: Path, data: bytes, patience: float = PATIENCE) -> None:
    """Whatever happens meanwhile, the path holds either its old bytes or all the new ones."""
    target = path.resolve()  # keep a symbolic link a link
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):
                draft.chmod(target.stat().st_mode & 0o777)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target, patience)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # makes the rename survive a power cut, where folders can be synced
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _replace(draft: Path, target: Path, patience: float) -> None:
    deadline = time.monotonic() + patience
    while True:
        try:
            return os.replace(draft, target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
            if time.monotonic() >= deadline:
                cause = "another program has it open, or it is read-only"
                raise HeldOpen(error.errno, cause) from None
        time.sleep(_PAUSE)


def remove_drafts(path: Path) -> None:
    """Clear what a killed writer left. Only for a caller that holds the file's lock."""
    target = path.resolve()
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):  # a backup may have it open
            draft.unlink()
