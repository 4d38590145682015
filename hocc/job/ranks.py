"""A job on several MPI ranks. Rank 0 makes the orbitals, prints and writes; the others compute."""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hocc.core.context import Context
from hocc.core.errors import ConvergenceError, HoccError, InputError, MemoryLimitError
from hocc.core.integrals.hamiltonian import Hamiltonian, System
from hocc.core.options import Tuning
from hocc.core.runtime.checkpoint import Checkpoint
from hocc.core.runtime.machine import peak_memory
from hocc.core.runtime.mpi import Communicator, DismissedError, MpiCommunicator
from hocc.core.runtime.record import RankRecord
from hocc.core.runtime.threads import limited_threads
from hocc.job.budget import Budget
from hocc.job.input.job import Job
from hocc.job.molecule.prepare import prepare

Orders = dict[str, Any]


def usage(comm: Communicator) -> list[RankRecord]:
    """What each rank has used. All ranks must call this together."""
    rows = comm.gather([peak_memory(), comm.bytes_received, comm.bytes_sent, comm.wait_seconds])
    return [
        RankRecord(
            peak_memory=int(peak),
            bytes_received=int(received),
            bytes_sent=int(sent),
            wait_seconds=waited,
        )
        for peak, received, sent, waited in rows.tolist()
    ]


def send_job(job: Job, budget: Budget, comm: Communicator) -> None:
    """On rank 0: let any other ranks get ready while it makes the orbitals."""
    if isinstance(comm, MpiCommunicator):
        comm.begin({"job": job, "budget": budget})


def send_orbitals(job: Job, budget: Budget, hamiltonian: Hamiltonian, context: Context) -> None:
    """On rank 0: hand the job and one set of orbitals to any other ranks."""
    comm, store = context.comm, context.checkpoint
    if isinstance(comm, MpiCommunicator):
        comm.begin(
            {
                "job": job,
                "budget": budget,
                "tuning": context.tuning,
                "part": context.part,
                "folder": store.folder,
                "stamp": store.stamp,
            }
        )
        comm.broadcast(hamiltonian.to_arrays())


def worker_main(comm: MpiCommunicator, say: Callable[[str], None]) -> int:
    """On the other ranks: work on job after job until rank 0 ends, and return its exit status."""

    def warn(text: str) -> None:
        say(f"Warning on rank {comm.rank}: {text}")

    try:
        orders = comm.listen()
        while True:
            if "call" in orders:  # a member of a study, for this rank alone
                comm.answer(orders["call"]())
                orders = comm.listen()
            else:
                orders = _work(comm, orders, warn)
    except DismissedError:
        pass
    except HoccError as error:
        comm.fail(str(error), error.status)
    except KeyboardInterrupt as error:
        comm.fail(f"Interrupted by {str(error) or 'SIGINT'}.", 1)
    except MemoryError:
        comm.fail("the system refused memory; lower resources.memory.", MemoryLimitError.status)
    except Exception as error:
        say(traceback.format_exc())
        comm.fail(f"{type(error).__name__}: {error}", 1)
    return comm.close()


def _work(comm: MpiCommunicator, orders: Orders, warn: Callable[[str], None]) -> Orders:
    """Take part in one job, and return the first orders for the next."""
    job, budget = orders["job"], orders["budget"]
    with limited_threads(budget.threads):
        problem, context = prepare(job), budget.context(job, comm)
        ao = problem.integrals(budget.working)
        if "stamp" not in orders:  # rank 0 is still making the orbitals
            # Most of the work of planning does not depend on the sizes, and is kept.
            sample = System.from_sizes(4, 12, problem.reference)
            with contextlib.suppress(InputError):  # the sample lacks the job's irreps
                job.entry.estimate(sample, replace(context, tuning=Tuning()))
            ao.repulsion()
            orders = comm.listen()
            if "stamp" not in orders:  # it has failed, and gone on to another job
                return orders
        context.tuning, context.part = orders["tuning"], orders["part"]
        context.checkpoint = Checkpoint(orders["folder"], orders["stamp"], warn)
        arrays = comm.broadcast({})
        hamiltonian = Hamiltonian.from_arrays(arrays, ao, problem.reference, problem.point_group)
        context.energy("HF", hamiltonian.energy)
        with contextlib.suppress(ConvergenceError):  # rank 0 meets the same, and reports it
            job.entry.run(hamiltonian, context)
            usage(comm)
    return comm.listen()
