"""Checkpoints: a torch file of tensors and plain values, with a version and a checksum."""

import io
import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from psotrain.algorithms.registry import completed
from psotrain.running.migrations import FORMAT, OtherModelError, Shapes, migrated
from psotrain.running.team import Team
from psotrain.support.defaults import is_default
from psotrain.support.files import atomic, prepare_folder
from psotrain.support.stored import State, digest, on_host
from psotrain.swarm.accounting.budget import Budget

_SECONDS_BETWEEN_SAVES = 2.0
_MAX_TIME_SPENT_SAVING = 0.05


def check_identity(stored: Mapping[str, object], identity: Mapping[str, object], name: str) -> None:
    """Refuse a state that belongs to another run."""
    for key, ours in identity.items():
        if (difference := _difference(stored.get(key), ours)) is not None:
            raise ValueError(f"{name} is from another run: it differs in its {key}{difference}")
    unknown = [key for key in stored if key.startswith("setting ") and key not in identity]
    if unknown and "algorithm" in identity:
        raise ValueError(f"{name} has the {unknown[0]}, which needs a newer psotrain")


def _difference(theirs: object, ours: object) -> str | None:
    """Return the words for a difference, if any. Dicts are compared in the keys that both have."""
    if isinstance(theirs, dict) and isinstance(ours, dict):
        found = ((key, _difference(theirs[key], ours[key])) for key in theirs if key in ours)
        return next((f", in {key}{words}" for key, words in found if words is not None), None)
    if theirs == ours:
        return None
    return f" ({theirs!r}, and now {ours!r})" if len(f"{theirs}{ours}") < 60 else ""


class Checkpoint:
    """The file that a run resumes from and saves to. With no path, it holds and saves nothing.

    Attributes:
        state: What the file held, or None if there was no file.
        identity: What makes this run the one it is. A resumed run gives that again, or recalls it.
        earlier: That of the run which the file held. It may be empty.
        limits: Where the run is to stop. A resumed run may change them.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, made_by: str, team: Team,
        shapes: Shapes | None = None,
    ) -> None:  # fmt: skip
        """`shapes` are those of the trainable parameters, if the run has a model."""
        self.path, self.team, self._due = None if path is None else Path(path), team, 0.0
        # Rank 0 alone touches the file, so the machines need share no disk.
        raw = None if path is None else team.from_leader(lambda: _fetch(Path(path)))
        content = {} if raw is None else self._read(raw, made_by, shapes or {})
        self.state: State | None = content.get("state")
        self.earlier: State = completed(content.get("identity", {}))
        self.limits: State = content.get("limits", {})
        self.identity: State = {}
        self.expect(lambda: {"function": made_by})

    def recall(self, key: str, given: Any) -> Any:
        """Return the file's value for an argument that the caller left at its default."""
        return (self.earlier | self.limits).get(key, given) if is_default(given) else given

    def recall_device(self, given: Any, home: torch.device) -> Any:
        """A run goes on where it was, unless the caller says otherwise or that device is gone."""
        kind = self.earlier.get("device", home.type)
        if given is not None or kind == home.type:
            return home if given is None else given
        if torch.get_device_module(kind).is_available():
            return kind
        warnings.warn(f"there is no {kind} here, so {self.path} goes on on {home}", stacklevel=2)
        return home

    def budget(self, max_evals: int | None, max_seconds: float | None, runs: int = 1) -> Budget:
        """Return the caller's budget, or the file's if the caller set neither limit."""
        if max_evals is None and max_seconds is None:
            max_evals, max_seconds = self.limits.get("max_evals"), self.limits.get("max_seconds")
        return Budget(max_evals, max_seconds, runs)

    def expect(self, describe: Callable[[], State], is_strict: bool = True) -> None:
        """Add to what describes this run, and refuse a file that describes another.

        The device does not make another run. Unless it `is_strict`, nor does what the file lacks.
        """
        if self.path is None:
            return
        self.identity |= describe()
        if self.state is not None:
            ours = {key: x for key, x in self.identity.items() if is_strict or key in self.earlier}
            ours.pop("device", None)
            check_identity(self.earlier, ours, f"the checkpoint {self.path}")

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def save(self, state: State) -> None:
        if self.path is None or self.team.rank > 0:
            return
        began = time.monotonic()
        content = {"identity": self.identity, "limits": self.limits}
        content["state"] = on_host(state)
        _refuse_objects(content["state"])
        try:
            with atomic(self.path) as file:
                torch.save({"format": FORMAT, "sha256": digest(content), **content}, file)
        finally:
            taken = time.monotonic() - began
            self._due = began + max(_SECONDS_BETWEEN_SAVES, taken / _MAX_TIME_SPENT_SAVING)

    def _read(self, raw: bytes, made_by: str, shapes: Shapes) -> State:
        damaged = ValueError(f"{self.path} is damaged, or is not a psotrain checkpoint")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                content = torch.load(io.BytesIO(raw), map_location="cpu", weights_only=True)
            version, checksum = int(content.pop("format")), content.pop("sha256", None)
        except Exception:  # A damaged archive fails in many ways.
            raise damaged from None
        if version > FORMAT:
            raise ValueError(f"{self.path} has format {version}, which needs a newer psotrain")
        if version < 1 or checksum != digest(content):
            raise damaged
        name = f"the checkpoint {self.path}"
        check_identity({"function": content["identity"]["function"]}, {"function": made_by}, name)
        try:
            return migrated(content, version, shapes)
        except OtherModelError:
            raise ValueError(f"{name} is from another run: it differs in its model") from None


def _refuse_objects(value: object) -> None:
    """The file could be written with them, but never read."""
    if isinstance(value, dict | list | tuple | set):
        for part in value.values() if isinstance(value, dict) else value:
            _refuse_objects(part)
    elif type(value) not in (int, float, bool, str, type(None)) and not torch.is_tensor(value):
        raise TypeError(
            f"a checkpoint cannot hold a {type(value).__name__}: keep only tensors, arrays and "
            "plain numbers in swarm.memory"
        )


def _fetch(path: Path) -> bytes | None:
    prepare_folder(path.parent)
    return path.read_bytes() if path.exists() else None
