"""Private folders of small, versioned files, each replaced atomically."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import msgspec

from prftps import forking
from prftps.errors import StorageError
from prftps.remedies import Remedy

T = TypeVar("T")

FORMAT = 1
_LOCK = "lock"
_NO_FULL_SYNC = (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY)  # as SMB, WebDAV and ZFS each say it


class Stored(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror}. What was saved before is intact: "
            f"make room or fix the folder, and {Remedy.RETRY_HERE}"
        ) from None


def sync(descriptor: int) -> None:
    """Make a file safe from a power cut. On macOS, fsync leaves the bytes in the drive's cache."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _NO_FULL_SYNC:
                raise
    os.fsync(descriptor)


def write_file(path: Path, data: bytes, *, durable: bool = True) -> None:
    """Replace a file. Only the owner can read it. After a crash it holds the old bytes or the new."""
    draft = path.with_name(f".{path.name}.draft")
    with writing(path):
        try:
            draft.unlink(missing_ok=True)  # one that a crash left may be another user's
            with open(draft, "wb", opener=private) as file:
                file.write(data)
                file.flush()
                if durable:
                    sync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        if durable:
            sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        sync(folder)
    finally:
        os.close(folder)


def private(path: str, flags: int) -> int:
    """Opens a file, and makes it if need be. Only its folder's user can read it, also when root makes it."""
    if (owner := _served_user(Path(path).parent)) is None:
        return os.open(path, flags, 0o600)
    # That user could have put a link here, so root follows none, and gives away only what it has made.
    try:
        descriptor = os.open(path, flags | os.O_EXCL | os.O_NOFOLLOW, 0o600)
    except FileExistsError:
        return os.open(path, flags | os.O_NOFOLLOW, 0o600)
    with suppress(PermissionError):  # a container's root may not
        os.fchown(descriptor, *owner)
    return descriptor


def make_subfolder(folder: Path) -> None:
    """Make a folder inside a state folder, for the same user."""
    if folder.is_dir():
        return
    make_subfolder(folder.parent)
    with writing(folder):
        folder.mkdir(0o700, exist_ok=True)
        if owner := _served_user(folder.parent):
            with suppress(PermissionError):
                os.chown(folder, *owner, follow_symlinks=False)


def _served_user(folder: Path) -> tuple[int, int] | None:
    """Return the user and group of a folder in which root works for somebody else, as under sudo."""
    if os.geteuid() != 0:
        return None
    found = folder.stat()
    return (found.st_uid, found.st_gid) if found.st_uid != 0 else None


def save(path: Path, value: object, *, durable: bool = True) -> None:
    write_file(path, msgspec.json.format(msgspec.json.encode(value)) + b"\n", durable=durable)


def load(path: Path, kind: type[T], newest: int = FORMAT) -> T | None:
    """Read a versioned JSON file. Returns None if there is none."""
    try:
        data = path.read_bytes()
        if not 1 <= (found := msgspec.json.decode(data, type=Stored).format) <= newest:
            raise StorageError(f"{path} has format {found}, and this release reads {newest}: upgrade prftps")
        return msgspec.json.decode(data, type=kind)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeError):
        raise StorageError(f"{path} is damaged: restore it, or use a new state folder") from None


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other processes out. The kernel frees the lock if this one dies."""
    with writing(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = private(str(folder / _LOCK), os.O_CREAT | os.O_RDWR)
    forking.withhold(lock)
    try:
        for _ in range(10):  # `is_claimed` holds the lock for a moment
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.02)
        else:
            raise StorageError(
                f"another process is using {folder}, or a peer that is still open: stop it, or choose "
                "another folder"
            )
        yield
    finally:
        forking.release(lock)
        os.close(lock)


def is_claimed(folder: Path) -> bool:
    try:
        with (folder / _LOCK).open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
