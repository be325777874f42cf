"""The size of batches, and refusing work that cannot fit before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.parallel.failure import together

BATCH_BYTES = 2**26
"""What one rank holds of a batch of fields, unless a single field is larger."""


def batch_size(field_bytes: float, comm: MPI.Intracomm) -> int:
    """Return how many whole fields of this size go together. It is the same on all ranks."""
    return max(1, int(BATCH_BYTES * comm.size / max(field_bytes, 1)))


def node_memory() -> int:
    """Return the bytes that this job may use on this node: its memory, or a cgroup's limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            # SLURM puts the limit on the job, some levels above the task.
            for folder in (Path(group), *Path(group).parents) if name else ():
                with suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controller}{folder}/{name}").read_text())
                    )
    return min(limits)


def require_memory(comm: MPI.Intracomm, needed: float, what: str, advice: str) -> None:
    """Raise InputError on every rank if a node's ranks, needing these bytes each, exceed it."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    assert isinstance(node, MPI.Intracomm)
    total = node.allreduce(float(needed))
    node.Free()
    with together(comm):
        if total > (limit := node_memory()):
            raise InputError(
                f"{what} needs at least {total / 2**30:.3g} GiB on a node that has "
                f"{limit / 2**30:.3g} GiB; {advice}"
            )
