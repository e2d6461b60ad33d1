"""A folder that keeps the finished chunks of a long run."""

import hashlib
import json
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from optcomb.core.errors import InputError
from optcomb.core.saving import plain_data, replacing, write_text
from optcomb.fitting.execution.chunks import ChunkResult
from optcomb.results.result import FORMAT_VERSION


class Checkpoint:
    def __init__(self, folder: Path, job: str, fingerprint: Callable[[], str]) -> None:
        self.folder, self._job, self._fingerprint = folder, job, fingerprint
        self._manifest = folder / "checkpoint.json"
        self._saved: set[int] = set()

    @cached_property
    def _identity(self) -> dict[str, object]:
        job = hashlib.sha256(self._job.encode()).hexdigest()
        return {"format_version": FORMAT_VERSION, "input": self._fingerprint(), "job": job}

    def load(self) -> dict[int, ChunkResult]:
        if not self._manifest.is_file():
            raise InputError(f"There is nothing to resume in {self.folder}. Run again without --resume.")
        try:
            stored = json.loads(self._manifest.read_text(encoding="utf-8"))
            for key, what in (("input", "The input has"), ("job", "The method, functions, solver or options have")):
                if stored[key] != self._identity[key]:
                    raise InputError(f"{what} changed since {self.folder} was written. Run again without --resume.")
            parts = {int(file.stem.removeprefix("part-")): _read(file) for file in self.folder.glob("part-*.npz")}
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.folder} is damaged ({error}). Run again without --resume.") from None
        self._saved = set(parts)
        return parts

    def keep(self, parts: dict[int, ChunkResult]) -> None:
        if not self._saved or not self._manifest.is_file():
            self._saved = set()
            try:
                self.clear()
                self.folder.mkdir(exist_ok=True)
            except OSError as error:
                raise InputError(f"Cannot keep progress in {self.folder}: {error.strerror}. Write elsewhere.") from None
            write_text(self._manifest, json.dumps(self._identity))
        for index in parts.keys() - self._saved:
            part = parts[index]
            text = json.dumps(plain_data({"ids": part.ids, "data": part.data})).encode()
            with replacing(self.folder / f"part-{index}.npz") as temporary:
                np.savez(temporary, json=np.frombuffer(text, dtype=np.uint8), **part.arrays)
            self._saved.add(index)

    def clear(self) -> None:
        """Remove what a checkpoint wrote, and nothing else."""
        if self._manifest.is_file():
            for file in (*self.folder.glob("part-*.npz"), self._manifest):
                file.unlink()
            if not any(self.folder.iterdir()):
                self.folder.rmdir()

    def moved_to(self, folder: Path) -> "Checkpoint":
        return Checkpoint(folder, self._job, self._fingerprint)


class HeldFolder(os.PathLike[str]):
    """A checkpoint's folder for a caller that has yet to save the result. A finished run leaves it to them."""

    def __init__(self, folder: Path, spare: Path) -> None:
        """`spare` takes a finished run if `folder` cannot."""
        self.folder, self._spare = folder, spare
        self._run: tuple[Checkpoint, dict[int, ChunkResult]] | None = None

    def __fspath__(self) -> str:
        return str(self.folder)

    @property
    def finished(self) -> bool:
        return self._run is not None

    def hold(self, checkpoint: Checkpoint, parts: dict[int, ChunkResult]) -> None:
        self._run = checkpoint, parts

    def keep(self) -> None:
        """Write whatever the folder lacks of the finished run."""
        if self._run is None:
            return
        checkpoint, parts = self._run
        try:
            checkpoint.keep(parts)
        except InputError:
            if self._spare.resolve() == self.folder.resolve():
                raise
            checkpoint.moved_to(self._spare).keep(parts)
            self.folder = self._spare
            with suppress(OSError):
                checkpoint.clear()

    def release(self) -> None:
        if self._run is not None:
            with suppress(OSError):  # The result is saved, so a folder left behind is no failure.
                self._run[0].clear()
            self._run = None


def _read(file: Path) -> ChunkResult:
    with np.load(file, allow_pickle=False) as stored:
        arrays = dict(stored)
    return ChunkResult(**json.loads(arrays.pop("json").tobytes()), arrays=arrays)
