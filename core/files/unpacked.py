"""Keeps what the binary has unpacked among the temporary files, where cleaners remove what seems unused."""

import fcntl
import importlib
import logging
import os
import shutil
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

from gatekeeper.core.files import installed

CHECK_SECONDS = 2
RETRY_SECONDS = 60
RESTORE = "--unpack-into"  # the argument with which deploy/launch.py calls `restore`

log = logging.getLogger("gatekeeper")


class Keeper:
    def __init__(self, folder: Path, binary: Path) -> None:
        self._folder, self._binary, self._built = folder, binary, binary.stat().st_mtime_ns
        self._names = {parent: set(files) for parent, _, files in os.walk(folder)}
        self._lock = self._locked()

    def _locked(self) -> int:
        """systemd-tmpfiles passes over a folder that is locked."""
        descriptor = os.open(self._folder, os.O_RDONLY)
        with suppress(OSError):  # not every file system has locks
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return descriptor

    def start(self) -> None:
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        while True:
            time.sleep(RETRY_SECONDS if installed.some_are_missing.is_set() else CHECK_SECONDS)
            self.mend()

    def mend(self) -> None:
        """After any other cleaner, a second run of the binary brings a fresh copy."""
        with suppress(OSError):
            if not self._is_whole():
                installed.some_are_missing.set()
                self._unpack_again()
            if self._is_whole():
                installed.some_are_missing.clear()

    def _is_whole(self) -> bool:
        try:
            return all(names.issubset(os.listdir(parent)) for parent, names in self._names.items())
        except (FileNotFoundError, NotADirectoryError):  # as opposed to running out of open files, say
            return False

    def _unpack_again(self) -> None:
        try:
            if self._binary.stat().st_mtime_ns != self._built:
                raise OSError("the binary has been replaced")
            environment = os.environ | {"PYINSTALLER_RESET_ENVIRONMENT": "1"}
            command = [str(self._binary), RESTORE, str(self._folder)]
            subprocess.run(command, env=environment, capture_output=True, check=True, timeout=RETRY_SECONDS)
            self._lock, earlier = self._locked(), self._lock
            os.close(earlier)
        except (OSError, subprocess.SubprocessError) as error:
            log.error("Files in %s are gone, and cannot be put back (%s). Restart the gateway.", self._folder, error)
        else:
            importlib.invalidate_caches()
            log.warning("Files in %s were removed, and have been put back.", self._folder)


def restore(fresh: Path, folder: Path) -> None:
    """Adds the files that are missing. Each appears whole, since the gateway may load it at any moment."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if folder.is_symlink() or folder.stat().st_uid != os.geteuid():
        raise PermissionError(f"{folder} is now someone else's.")
    for source in fresh.rglob("*"):
        target = folder / source.relative_to(fresh)
        if source.is_dir():
            target.mkdir(mode=0o700, exist_ok=True)
        elif not os.path.lexists(target):
            os.replace(shutil.copy(source, folder / f"{os.getpid()}.part", follow_symlinks=False), target)
