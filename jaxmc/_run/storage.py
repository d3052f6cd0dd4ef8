"""The files of a checkpoint, format 2. `docs/scale.md` specifies them.

A save appends new rows to `draws.bin`, then replaces `state.npz`, which says how many bytes
of `draws.bin` count. So a crash at any moment leaves the last complete save readable.
"""

import io
import json
import os
import sys
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FORMAT = 2
_STATE = "state.npz"
_PENDING = "state.npz.partial"
_DRAWS = "draws.bin"
_LOCK = "jaxmc.lock"
_MAGIC = "jaxmc checkpoint"
# What reading a damaged archive may raise.
_ARCHIVE_ERRORS = (
    OSError,
    ValueError,
    TypeError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


class Saved(NamedTuple):
    """One complete save."""

    manifest: dict[str, Any]
    arrays: dict[str, np.ndarray]
    draws: bytes


class Storage:
    """One checkpoint folder."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"`checkpoint` must be the path of a folder; got {path!r}.")
        self.path = Path(path).expanduser().absolute()
        # Of the part of `draws.bin` that the last complete save counts.
        self._draws_bytes = 0
        self._draws_crc32 = 0
        self._lock: io.BufferedWriter | None = None

    def check_folder(self) -> None:
        """Refuse a path that holds anything but a checkpoint."""
        if not os.path.lexists(self.path):
            return
        if not self.path.is_dir():
            raise self._foreign()
        names = {entry.name for entry in self.path.iterdir()}
        if _STATE in names:
            if _LOCK not in names:
                self.read()  # before a lock file is put in someone else's folder
        elif {_DRAWS, _LOCK} <= names:
            raise self._damaged(f"{_STATE} is missing")
        elif not names <= {_PENDING, _LOCK}:  # which a crash in the first save may leave
            raise self._foreign()

    def read(self) -> Saved | None:
        """The last complete save, or None if nothing was saved. It changes no file."""
        if not (self.path / _STATE).exists():
            return None
        manifest, arrays = self._read_state()
        if not isinstance(manifest, dict) or manifest.get("kind") != _MAGIC:
            raise self._foreign()
        if manifest["format"] > FORMAT:
            raise ValueError(
                f"`checkpoint` {self.path} has format {manifest['format']}, and this release "
                f"reads up to format {FORMAT}. Upgrade jaxmc."
            )
        if sorted(arrays) != manifest["arrays"]:
            raise self._damaged(f"{_STATE} has lost some of its arrays")
        self._draws_bytes = manifest["draws_bytes"]
        self._draws_crc32 = manifest["draws_crc32"]
        return Saved(manifest, arrays, self._read_draws())

    def _read_state(self) -> tuple[Any, dict[str, np.ndarray]]:
        try:
            with (self.path / _STATE).open("rb") as file:
                bad_member = zipfile.ZipFile(file).testzip()
                if bad_member is not None:
                    raise ValueError(f"{bad_member} does not match its checksum")
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
            manifest = json.loads(arrays.pop("manifest", np.array("{}")).item())
        except PermissionError:
            raise
        except _ARCHIVE_ERRORS as error:
            raise self._damaged(f"{_STATE} cannot be read: {error}") from error
        return manifest, arrays

    def _read_draws(self) -> bytes:
        draws = b""
        if (self.path / _DRAWS).exists():
            with (self.path / _DRAWS).open("rb") as file:
                draws = file.read(self._draws_bytes)
        if len(draws) != self._draws_bytes or zlib.crc32(draws) != self._draws_crc32:
            raise self._damaged(f"{_DRAWS} does not match its checksum")
        return draws

    def claim(self) -> None:
        """Create the folder, and keep other runs out of it until `release`."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / _LOCK).open("ab")
        except OSError as error:
            raise self._unwritable(error) from error
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(
                    f"`checkpoint` {self.path} is in use by another run. Stop that run, or give "
                    "this one a path of its own."
                ) from None
            except OSError:  # some cluster file systems have no locks
                pass

    def release(self) -> None:
        if self._lock is not None:
            self._lock.close()

    def write(
        self, manifest: dict[str, Any], arrays: dict[str, Any], new_draws: Iterable[bytes]
    ) -> None:
        """Save a state, and the draws that were made since the last one."""
        length = self._draws_bytes
        checksum = self._draws_crc32
        try:
            for block in new_draws:
                with (self.path / _DRAWS).open("ab") as file:
                    file.truncate(length)  # what a crashed save left behind
                    file.write(block)
                    _flush(file)
                length += len(block)
                checksum = zlib.crc32(block, checksum)
            manifest = manifest | {
                "kind": _MAGIC,
                "format": FORMAT,
                "arrays": sorted(arrays),
                "draws_bytes": length,
                "draws_crc32": checksum,
            }
            with (self.path / _PENDING).open("wb") as file:
                np.savez(file, manifest=np.array(json.dumps(manifest)), **arrays)
                _flush(file)
            os.replace(self.path / _PENDING, self.path / _STATE)
        except OSError as error:
            raise self._unwritable(error) from error
        self._draws_bytes = length
        self._draws_crc32 = checksum

    def _foreign(self) -> ValueError:
        return ValueError(
            f"`checkpoint` {self.path} holds something that is not a jaxmc checkpoint, and was "
            "left as it is. Name a new or an empty folder."
        )

    def _damaged(self, fault: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self.path} is damaged ({fault}), and was left as it is. Restore it "
            "from a copy, or name a new folder to start again."
        )

    def _unwritable(self, error: OSError) -> OSError:
        return OSError(
            error.errno,
            f"`checkpoint` {self.path} cannot be written ({error.strerror}). Its last complete "
            "save is intact: free some space or mend the path, and repeat the call to resume.",
        )


def _flush(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())
