"""Several jobs with one set of settings, each in a subfolder of one output folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.io.checkpoint.layout import CHECKPOINT_NAME
from fem_ks.io.results import create_record, keep_earlier_result, write_result
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.job import Job
from fem_ks.options.checks import check_flag
from fem_ks.options.settings import Settings
from fem_ks.runtime.stopping import StopRequest


@dataclass(frozen=True)
class Study:
    """Its methods are collective. With ``restart``, each job goes on from any checkpoint it has."""

    comm: MPI.Comm
    output: Path | None = None
    restart: bool = False
    stop: StopRequest | None = None

    def __post_init__(self) -> None:
        if check_flag("restart", self.restart) and not self.output:
            raise InputError("a restart needs the earlier run's output folder (-o DIR)")

    def create_job(self, name: str, structure: Structure, settings: Settings) -> Job:
        """Give one, in the subfolder of a name."""
        folder = self.output and self.output / name
        restart = bool(
            folder and self.restart and on_root(self.comm, (folder / CHECKPOINT_NAME).is_file)
        )
        files: dict[str, Any] = {"output": folder, "restart": restart, "stop": self.stop}
        return Job(self.comm, structure, settings, relaxing=True, **files)

    def create_only_job(self, structure: Structure, settings: Settings, **more: Any) -> Job:
        """Give one that has the output folder to itself."""
        files: dict[str, Any] = {"output": self.output, "restart": self.restart, "stop": self.stop}
        return Job(self.comm, structure, settings, **files, **more)

    def finish(
        self, values: dict[str, Any], inputs: dict[str, Any], warnings: Sequence[str]
    ) -> dict[str, Any]:
        """Give the whole study's record, and write it."""
        record = create_record(values, inputs, warnings)
        if folder := self.output:
            on_root(
                self.comm, lambda: keep_earlier_result(folder, source=inputs.get("structure", ""))
            )
            on_root(self.comm, lambda: write_result(folder, record))
        return record
