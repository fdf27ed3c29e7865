"""Running a command's campaign on MPI ranks."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import click

from flatrec.cli.flags import Call
from flatrec.errors import InputError
from flatrec.observation.opening import has_several_tasks

# SLURM_NTASKS is no guide: a batch script has it too.
_SRUN_SIZE = "SLURM_STEP_NUM_TASKS"
_PMI_SIZE = "PMI_SIZE"  # set by MPICH and its relatives, and by srun --mpi=pmi2
_OPEN_MPI_SIZE = "OMPI_COMM_WORLD_SIZE"
_HYDRA = "MPI_LOCALNRANKS"  # set by MPICH's mpiexec alone


class Role(NamedTuple):
    """Whether this process `leads`, which is to do the command; and the other ranks, if they serve it."""

    leads: bool = True
    executor: Executor | None = None


@contextmanager
def ranks(call: Call) -> Iterator[Role]:
    """Ranks that were given the same command share its work. One with a command of its own runs alone.

    srun also starts tasks that have nothing to do with MPI, such as one for each patch. So under srun MPI is
    tried only with no --workers and for a command that has work to share, and is done without if the tasks
    cannot see each other.
    """
    under_srun = not _under_mpiexec()
    if _tasks() < 2 or (under_srun and ("workers" in call.given or not _has_tasks(call))):
        yield Role()
        return
    try:
        world = _world()
    except InputError as error:
        if not under_srun:
            raise
        click.echo(f"This task runs by itself. {error}", err=True)
        yield Role()
        return
    from mpi4py.futures import MPICommExecutor

    commands = world.allgather(repr((Path.cwd(), call.arguments, sorted(call.given.items()), call.out)))
    group = world.Split(commands.index(commands[world.rank]), world.rank)
    if group.size == 1:
        yield Role()
        return
    with MPICommExecutor(group) as executor:
        yield Role(executor is not None, cast(Executor | None, executor))


def _has_tasks(call: Call) -> bool:
    reads_maps = "unit" in call.declared
    if not reads_maps or call.given.keys() & {"sims", "sim_maps"}:
        return True
    return has_several_tasks(call.arguments, call.given)


def _under_mpiexec() -> bool:
    """In a SLURM job, mpiexec reaches other nodes by srun, so its ranks inherit the variables of that step."""
    if _OPEN_MPI_SIZE in os.environ or _HYDRA in os.environ:
        return True
    return _PMI_SIZE in os.environ and os.environ[_PMI_SIZE] != os.environ.get(_SRUN_SIZE)


def _tasks() -> int:
    """How many the launcher has started."""
    for variable in _OPEN_MPI_SIZE, _PMI_SIZE, _SRUN_SIZE:
        if os.environ.get(variable, "").isdigit():
            return int(os.environ[variable])
    return 1


def _world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"flatrec was started on several ranks, but MPI cannot be loaded ({error}). "
            "To share one campaign between them, run `pip install '.[mpi]'` and load your site's MPI."
        ) from error
    if MPI.COMM_WORLD.size == 1:
        raise InputError(
            "The ranks cannot see each other. To share one campaign between them, let mpi4py use the launcher's MPI."
        )
    return MPI.COMM_WORLD
