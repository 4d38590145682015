"""The threads and memory that a job may use, and the refusal of one that needs more."""

from __future__ import annotations

from dataclasses import dataclass, replace

from hocc.core.context import Context
from hocc.core.costs import StageCost
from hocc.core.errors import MemoryLimitError
from hocc.core.integrals.hamiltonian import System
from hocc.core.options import Resources
from hocc.core.runtime.machine import MemoryLimit, default_threads, memory_limit, usable_cores
from hocc.core.runtime.mpi import Communicator, MpiCommunicator
from hocc.core.runtime.record import ResourcesRecord
from hocc.job.input.job import Job
from hocc.job.results.units import size_text

# Resident sizes that no method controls.
_INTERPRETER = 125 << 20  # Python with NumPy, SciPy, PySCF and HDF5
_PER_THREAD = 4 << 20  # stack and the part of the BLAS buffers that is touched
_MPI = 32 << 20  # the library and its shared segments


@dataclass(frozen=True)
class Budget:
    """What one process may use."""

    threads: int
    limit: MemoryLimit
    warnings: tuple[str, ...] = ()
    ranks: int = 1

    @classmethod
    def of(
        cls, resources: Resources, comm: Communicator | None = None, *, here: bool = True
    ) -> Budget:
        """What the job asks for, or else this process's share of the machine.

        A job that runs `here` gets no more threads than there are cores for it.
        """
        if isinstance(comm, MpiCommunicator):
            cores, limit = comm.cores, comm.memory
        else:
            cores, limit = usable_cores(), memory_limit()
        threads, warnings = resources.threads or default_threads(cores), []
        if here and cores == 0:
            threads = 1
            warnings.append("The cores are oversubscribed: there are more ranks than cores.")
        elif here and threads > cores:
            noun = "core" if cores == 1 else "cores"
            warnings.append(
                f"{threads} threads would oversubscribe the {cores} {noun} "
                f"that this process may use; using {cores}."
            )
            threads = cores
        if resources.memory is not None:
            if here and resources.memory > limit.size:
                warnings.append(
                    f"resources.memory is more than the {size_text(limit.size)} "
                    f"that the {limit.source} limit allows."
                )
            limit = MemoryLimit(resources.memory, "resources.memory")
        return cls(threads, limit, tuple(warnings), comm.size if comm else 1)

    @property
    def overhead(self) -> int:
        """Bytes of the program itself."""
        serial = _INTERPRETER + _PER_THREAD * self.threads
        return serial + _MPI if self.ranks > 1 else serial

    @property
    def working(self) -> int:
        """Bytes that are left for the SCF or the method."""
        return max(self.limit.size - self.overhead, 0)

    def record(self, ranks: int) -> ResourcesRecord:
        """As the result of a run on so many ranks has it."""
        return {
            "threads": self.threads,
            "ranks": ranks,
            "memory": self.limit.size,
            "memory_source": self.limit.source,
        }

    def on(self, ranks: int) -> Budget:
        """The same limits for each of so many ranks."""
        return replace(self, ranks=ranks)

    def context(self, job: Job, comm: Communicator) -> Context:
        """A context with this budget that reports to nobody and stores nothing."""
        scratch = None if job.resources.scratch is None else str(job.resources.scratch)
        return Context(
            job.method,
            job.tuning,
            job.output,
            threads=self.threads,
            memory=self.working,
            scratch=scratch,
            ranks=comm.size,
            comm=comm,
        )

    def peak(self, *stages: StageCost) -> int:
        """The largest resident size of a process that runs these stages."""
        return self.overhead + max(stage.peak_memory for stage in stages)


def why_serial(job: Job) -> str:
    """Why MPI ranks cannot share this job; empty if they can."""
    if not job.entry.distributed:
        return f"{job.method.name} is not distributed"
    if job.tuning.storage == "full":
        return 'tuning.storage = "full" is not distributed'
    return ""


def shortfall(job: Job, stages: list[StageCost], needed: int, budget: Budget) -> MemoryLimitError:
    """How much memory is missing, what takes it, and what can be done."""
    method, resources, tuning, limit = job.entry, job.resources, job.tuning, budget.limit
    stage = max(stages, key=lambda s: s.peak_memory)
    items = sorted({**stage.memory, "program": budget.overhead}.items(), key=lambda i: -i[1])
    remedies = [f'allow more: resources.memory = "{size_text(1.02 * needed)}", where there is that']
    if tuning.storage == "full":
        remedies.append('pack the amplitudes: tuning.storage = "compact"')
    if resources.scratch is None and stage.memory.get("DIIS", 0) > 0:
        remedies.append("keep the DIIS history on a disk: resources.scratch")
    if resources.scratch is None and stage.memory.get("subspace", 0) > 0:
        remedies.append("keep the eigensolver's subspace on a disk: resources.scratch")
    if method.distributed:
        remedies.append("spread the job over nodes: `hocc estimate` gives the fewest MPI ranks")
    keys = [k for k in ("frozen_core", "frozen_virtual", "fno_threshold") if k in method.keys]
    remedies.append(f"correlate fewer orbitals: method.{', '.join(keys)}, or a smaller basis")
    return MemoryLimitError(
        f"{method.name} needs {size_text(needed)} of memory in each process, but the limit is "
        f"{size_text(limit.size)} ({limit.source}): {size_text(needed - limit.size)} short.\n"
        f"The largest stage is {stage.name}: "
        + ", ".join(f"{name} {size_text(size)}" for name, size in items if size)
        + ".\nYou can"
        + "".join(f"\n  - {remedy}" for remedy in remedies)
    )


def storage_notes(system: System, memory: int) -> list[str]:
    """Say where the AO integrals go if memory does not hold them, since that costs time."""
    basis = system.basis_size
    if basis.in_memory(memory):
        return []
    start = f"The AO integrals, {size_text(basis.stored_bytes)}, would take over half of the memory"
    if basis.scratch is None:
        return [
            f"{start}, so they are computed again for each use. "
            "With a folder as resources.scratch they are computed once."
        ]
    return [f"{start}, so they are kept in resources.scratch, if that has the room."]
