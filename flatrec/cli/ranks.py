"""Running a command on MPI ranks."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import cast

from flatrec.cli.flags import Call
from flatrec.errors import InputError

# MPICH and its relatives, Open MPI, and srun. SLURM_NTASKS is no guide: a batch script has it too.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def on_ranks(command: Callable[[Call, Executor | None], int | None]) -> Callable[[Call], int | None]:
    """Give a command its `executor`: None, or under mpiexec the other ranks, which serve the first."""

    def launched(call: Call) -> int | None:
        if not any(os.environ.get(name, "1") not in ("", "0", "1") for name in _SIZES):
            return command(call, None)
        try:
            from mpi4py import MPI
            from mpi4py.futures import MPICommExecutor
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"flatrec was started on several ranks, but MPI cannot be loaded ({error}). "
                "Install the mpi extra, as in `pip install '.[mpi]'`, and load your site's MPI."
            ) from error
        if MPI.COMM_WORLD.size == 1:
            raise InputError("The ranks cannot see each other: mpi4py uses another MPI than the launcher. Match them.")
        with MPICommExecutor() as executor:
            return 0 if executor is None else command(call, cast(Executor, executor))

    return launched
