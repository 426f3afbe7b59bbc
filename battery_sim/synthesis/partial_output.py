"""An unfinished dataset: the folder `OUTPUT.partial`, from which generation resumes.

Each batch writes its chunks, and then a receipt, on whichever machine made it. A batch is finished
if its receipt is whole and its chunks have the sizes that the receipt names.
"""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol, TextIO

import numpy as np

from battery_sim.core.datasets import dataset_attrs
from battery_sim.core.errors import InputError, warn
from battery_sim.core.files import Content
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Job, Mode, Step
from battery_sim.core.staging import lock
from battery_sim.synthesis.batches import Chunking, Part
from battery_sim.synthesis.planning import Plan
from battery_sim.synthesis.sizing import Size, check_room

MARK = "unfinished.txt"
NOTE = "An unfinished dataset. Run the same command again to finish it."
PASS = "pass.txt"
"""Holds a random word for as long as one call's workers may write."""


class Destination(Protocol):
    """Where finished batches go. It is sent to the workers."""

    def is_open(self) -> bool:
        """Whether this machine sees the very folder, and the call that opened it still runs."""

    def add(self, part: Part) -> None: ...


def chunk_key(name: str, batch: int, column: int) -> str:
    """The name that Zarr gives a chunk."""
    return f"{name}/c.{batch}.{column}{'.0' if name.startswith('member_') else ''}"


def receipt_of(part: Part) -> bytes:
    sizes = {name: list(map(len, chunks)) for name, chunks in part.chunks.items()}
    return json.dumps({"sizes": sizes, "facts": part.facts}).encode()


@dataclass(frozen=True)
class Draft:
    folder: Path
    batches: int
    word: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def store(self) -> Path:
        return self.folder / "chunks"

    def chunk(self, name: str, batch: int, column: int) -> str:
        return os.path.join(self.folder, "chunks", chunk_key(name, batch, column))

    def is_open(self) -> bool:
        with suppress(OSError):
            return (self.folder / PASS).read_bytes() == self.word.encode()
        return False

    def add(self, part: Part) -> None:
        for name, chunks in part.chunks.items():
            os.makedirs(self.store / name, exist_ok=True)
            for column, chunk in enumerate(chunks):
                with open(self.chunk(name, part.index, column), "wb") as file:
                    file.write(chunk)
        (self.folder / "receipts" / f"{part.index}.json").write_bytes(receipt_of(part))

    def receipt(self, batch: int) -> Content:
        return json.loads((self.folder / "receipts" / f"{batch}.json").read_bytes())

    def has(self, batch: int) -> bool:
        try:
            return all(
                os.path.getsize(self.chunk(name, batch, column)) == size
                for name, sizes in self.receipt(batch)["sizes"].items()
                for column, size in enumerate(sizes)
            )
        except (OSError, ValueError, KeyError):
            return False

    def holds_runs(self) -> bool:
        return any(self.folder.glob("receipts/*.json"))

    def clear(self) -> None:
        for folder in (self.folder / "receipts", self.store):
            if folder.exists():
                shutil.rmtree(folder)

    def finished(self) -> set[int]:
        names = (file.stem for file in self.folder.glob("receipts/*.json"))
        return {int(name) for name in names if name.isdigit() and self.has(int(name))}

    @contextmanager
    def gathered(self) -> Iterator["Draft"]:
        """Closed to workers, with every receipt on this machine."""
        (self.folder / PASS).unlink()
        yield self


@contextmanager
def open_draft(
    target: Path, plan: Plan, size: Size, layout: Chunking
) -> Iterator[tuple[Draft, set[int]]]:
    """The draft of `target`, and the batches of the same plan that it holds. It goes on success."""
    folder = target.with_name(f"{target.name}.partial")
    if (
        folder.exists()
        and not (folder / MARK).is_file()
        and (folder.is_file() or os.listdir(folder))
    ):
        raise InputError(f"Cannot write {target}: {folder} is in the way. Move or remove it.")
    draft, note = Draft(folder, layout.batches(plan.size)), note_of(plan, layout)
    with resumable(target), _locked(draft, target) as mark:
        resumes = mark.read() == note
        finished = draft.finished() if resumes else set()
        check_room(size, layout, target, 1 - len(finished) / draft.batches)
        (folder / PASS).write_bytes(draft.word.encode())
        if not resumes:
            if draft.holds_runs():
                warn_of_other_work(folder)
            draft.clear()
            mark.truncate(0)
            mark.write(note)
            mark.flush()
        (folder / "receipts").mkdir(exist_ok=True)
        yield draft, finished
        draft.clear()


@contextmanager
def _locked(draft: Draft, target: Path) -> Iterator[TextIO]:
    """The draft's mark. A draft that is left without runs goes, but for what a user put in it."""
    draft.folder.mkdir(parents=True, exist_ok=True)
    with open(draft.folder / MARK, "a+", encoding="utf-8", errors="replace") as mark:
        if lock(mark.fileno()) is False:
            raise InputError(
                f"Another process is writing {target}. Wait for it, or give another output."
            )
        try:
            mark.seek(0)
            yield mark
        finally:
            with suppress(OSError):
                (draft.folder / PASS).unlink(missing_ok=True)
                if not draft.holds_runs():
                    draft.clear()
                    with suppress(OSError):
                        mark.close()  # Windows removes no open file.
                    (draft.folder / MARK).unlink()
                    draft.folder.rmdir()


@contextmanager
def resumable(target: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {os.strerror(error.errno) if error.errno else error}. Any "
            "earlier file is unchanged, and the same command resumes from the finished runs."
        ) from None


def warn_of_other_work(folder: object) -> None:
    warn(f"{folder} was of another recipe, seed, cell or release. Starting anew.")


def note_of(plan: Plan, layout: Chunking) -> str:
    """The text of the mark. It changes with anything that would change the numbers."""
    digest = hashlib.sha256(
        f"{plan.recipe.to_json()}{layout}{dataset_attrs()}".encode(errors="replace")
    )
    digest.update(b"facts by column")
    for cell in plan.cells:
        digest.update(_describe(cell))
    for steps in plan.loads():
        digest.update(str(len(steps)).encode())
        for step in dict.fromkeys(steps):
            digest.update(step.values.tobytes() + step.periods.tobytes() + repr(step).encode())
    return f"{NOTE}\n{digest.hexdigest()}\n"


def _describe(cell: Cell) -> bytes:
    """What a cell says of itself, or else how it answers a short pulse when cold and when warm."""
    if hasattr(cell, "to_dict"):
        return json.dumps(cell.to_dict(), default=str).encode()
    if hasattr(cell, "parameters") and hasattr(cell.parameters, "identity"):
        return f"{cell!r}{cell.parameters.identity}{cell.soc_reference_ah}".encode()
    pulse = Step(Mode.CURRENT, np.full(1, cell.soc_reference_ah), np.ones(1), 20)
    traces = cell.run([Job((pulse,), soc=0.5, ambient=ambient) for ambient in (0.0, 25.0)])
    return b"".join(trace.voltage.tobytes() for trace in traces)
