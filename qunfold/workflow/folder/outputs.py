"""A run's folder: one run at a time, which replaces only files that a run wrote, each one whole."""

from __future__ import annotations

import errno
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qunfold.core.errors import QunfoldError
from qunfold.core.files import SCRATCH, File, digest, replacing

_LOCK = ".lock"
# What some network file systems answer. A run there goes ahead without a lock.
_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_LEDGER = ".written.json"


class Outputs:
    """The folder, with a ledger of the digests of what was written into it."""

    def __init__(self, folder: Path, inputs: Iterable[File]) -> None:
        self.folder, self._inputs = (
            folder,
            {path.resolve() for path in inputs if isinstance(path, Path)},
        )
        self._fresh: set[str] = set()
        self._ledger: dict[str, list[str]] = {}
        if (folder / _LEDGER).exists():
            try:
                self._ledger = dict(json.loads((folder / _LEDGER).read_bytes()))
            except (ValueError, TypeError, OSError):
                raise QunfoldError(
                    f"{folder / _LEDGER} is damaged. Choose another folder with -o."
                ) from None

    def is_ours(self, name: str) -> bool:
        """Whether the file exists, just as a run left it."""
        path = self.folder / name
        return (
            path.is_file() and not path.is_symlink() and digest(path) in self._ledger.get(name, [])
        )

    def check(self, name: str) -> None:
        """Refuse a name under which something stands that must not be lost."""
        path = self.folder / name
        if path.resolve() in self._inputs:
            raise QunfoldError(
                f"{path} is an input of this run, and would be overwritten. Choose another "
                "folder with -o."
            )
        if os.path.lexists(path) and not self.is_ours(name):
            raise QunfoldError(
                f"{path} was not written by a run, or has been changed since, and would be "
                "overwritten. Move it away, or choose another folder with -o."
            )

    def _save_ledger(self) -> None:
        with replacing(self.folder / _LEDGER) as scratch:
            scratch.write_text(json.dumps(self._ledger, indent=1))

    def keeps(self, name: str, made_from: str) -> bool:
        """Whether the file stands as it was written from the same thing. Then it is not stale."""
        path = self.folder / name
        is_same = self.is_ours(name) and f"{digest(path)} {made_from}" in self._ledger[name]
        if is_same:
            self._fresh.add(name)
        return is_same

    @contextmanager
    def writing(self, name: str, made_from: str = "") -> Iterator[Path]:
        """A scratch path that becomes the named file. `made_from` is for `keeps` to know it by."""
        self.check(name)
        path = self.folder / name
        with replacing(path) as scratch:
            yield scratch
            # Both digests are on record during the rename, so an interrupt leaves either one ours.
            new = digest(scratch)
            self._ledger[name] = [new, *([digest(path)] if path.exists() else [])]
            self._ledger[name] += [f"{new} {made_from}"] if made_from else []
            self._save_ledger()
        self._fresh.add(name)

    def remove_stale(self, *prefixes: str) -> None:
        """Delete what earlier runs wrote under these names and this one did not write again."""
        for name in [
            name for name in self._ledger if name.startswith(prefixes) and name not in self._fresh
        ]:
            path = self.folder / name
            is_inside = self.folder.resolve() in path.resolve().parents
            if is_inside and self.is_ours(name) and path.resolve() not in self._inputs:
                path.unlink()
            del self._ledger[name]
        self._save_ledger()


def _remove_scratch(folder: Path) -> None:
    """What a run that was killed had not finished writing. No other run holds the folder now."""
    for inside in ("", "figures/**/", "exports/**/"):
        for scratch in list(folder.glob(f"{inside}{SCRATCH}*")):
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, or refuse. One that is made for this and stays empty is removed again.

    The system drops the lock when its process ends, in whatever way.
    """
    from filelock import FileLock, Timeout

    made = [path for path in (folder, *folder.parents) if not path.exists()]
    if folder.exists() and not folder.is_dir():
        raise QunfoldError(f"{folder} is a file. Name a folder for the outputs.")
    lock = FileLock(folder / _LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(NotImplementedError):
            lock.acquire()
            _remove_scratch(folder)
    except Timeout:
        raise QunfoldError(
            f"Another run is writing to {folder}. Wait for it, or name another folder with -o."
        ) from None
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise QunfoldError(f"{folder} cannot be written to: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            if made and {path.name for path in folder.iterdir()} <= {_LOCK}:
                (folder / _LOCK).unlink(missing_ok=True)
                for path in made:
                    path.rmdir()
