"""Count the messages of one RRFS apply at thousands of ranks, and model its efficiency.

    python drivers/message_model.py [RANKS ...]

No ranks are launched: counts come from the plans that each rank would build. The efficiency is
a model, which docs/performance.md explains. Takes about a minute.
"""

import argparse
import os
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np
from mpi4py import MPI

import hpccov as hc
from hpccov.covariance.static.multigrid import Multigrid
from hpccov.covariance.static.operators import MultigridCovariance
from hpccov.covariance.static.terms import Term
from hpccov.filters.line.sweeps import DibetaSweeps
from hpccov.filters.multigrid.hierarchy import Hierarchy
from hpccov.filters.multigrid.transfer import transfer_windows
from hpccov.grid.exchange_plan import Plan, Windows, halo_windows, points
from hpccov.grid.partition import Partition

RRFS = (65, 2700, 3950)
SHAPE = hc.Mixture(
    (weight, hc.Gaussian((1.7, length, length)))
    for weight, length in ((0.2, 2), (0.3, 4), (0.3, 8), (0.2, 16))
)
MESSAGES, BYTES, OFF_NODE_BYTES, POINTS = range(4)


def exchanges(
    multigrid: Multigrid, terms: Sequence[Term], hierarchy: Hierarchy
) -> Iterator[tuple[object, Partition, Windows]]:
    """Yield each exchange of a small covariance, with what it would be in `hierarchy`."""
    for (fine, coarse), transfer in multigrid.edges.items():
        _, windows = transfer_windows(hierarchy, fine, coarse, (True,) * len(fine), chained=True)
        yield transfer.exchange, hierarchy.partition(coarse), windows
    for term in terms:
        partition = hierarchy.partition(term.levels)
        assert isinstance(term.filter, DibetaSweeps)
        for chain in term.filter.chains:
            yield chain.exchange, partition, halo_windows(partition, chain.widths, trimmed=True)


def pauses(multigrid: Multigrid, x: np.ndarray) -> Iterator[tuple[bool, list[object]]]:
    """Yield for each pause of a real apply whether it is in Gᵀ, and the exchanges that it joins."""
    arrays = multigrid.arrays(x)
    for swaps in multigrid.transpose(x, arrays):
        yield True, [swap.source for swap in swaps]
    for swaps in multigrid.forward(arrays):
        yield False, [swap.source for swap in swaps]


def traffic(
    small: hc.Covariance, shape: tuple[int, ...], ranks: int, per_node: int = 128
) -> np.ndarray:
    """Return `(row, rank, 4)` for one field: what each pause sends, then each window's points."""
    model, finest = small._whole, Partition.balanced(shape, small.grid.periodic, ranks)
    assert isinstance(model, MultigridCovariance) and small.grid.comm.size == 1
    # The small grid pauses where the large one must, to gather a generation.
    hierarchy, alike = replace(model.hierarchy, finest=finest), replace(model.hierarchy)
    object.__setattr__(alike, "gathers", hierarchy.gathers)
    multigrid = Multigrid(model.terms[0].recipe, alike, model.terms, model.scale, holes=False)
    plans = {
        exchange: [Plan.of(partition, windows, rank) for rank in range(ranks)]
        for exchange, partition, windows in exchanges(multigrid, model.terms, hierarchy)
    }
    counts = []
    for transposed, joined in pauses(multigrid, np.zeros(small.grid.local_shape)):
        for rank in range(ranks):
            sent: Counter[int] = Counter()
            for plan in (plans[exchange][rank] for exchange in joined):
                for peer, boxes in (plan.receives if transposed else plan.sends).items():
                    sent[peer] += points(boxes) * small.dtype.itemsize
            del sent[rank]
            away = sum(size for peer, size in sent.items() if peer // per_node != rank // per_node)
            counts.append((len(sent), sent.total(), away, 0))
    counts += [(0, 0, 0, prod(plan.window_shape)) for own in plans.values() for plan in own]
    return np.reshape(counts, (-1, ranks, 4))


def calibrate() -> tuple[float, float]:
    """Return the seconds that an apply costs here whatever its size, and those of each point.

    The grids are periodic, so that they pack and unpack halos as a tile does.
    """
    sizes, seconds = [], []
    for side in (16, 64, 256):
        B = hc.Covariance(
            hc.Grid((RRFS[0], side, side), 1, (False, True, True), MPI.COMM_SELF), SHAPE
        )
        x, times = np.ones(B.grid.shape), []
        out = B @ x
        for _ in range(20):
            start = time.thread_time()
            B.apply(x, out=out, check=False)
            times.append(time.thread_time() - start)
        sizes.append(traffic(B, B.grid.shape, 1)[..., POINTS].sum())
        seconds.append(min(times))
    each, fixed = np.polyfit(sizes, seconds, 1, w=1 / np.array(seconds))
    return max(fixed, 0), each


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ranks", type=int, nargs="*", default=[64, 256, 1024, 1936, 4096, 16384])
    parser.add_argument("--latency", type=float, default=1e-5, help="seconds a message")
    parser.add_argument("--copy-rate", type=float, default=4e9, help="bytes a second, a rank")
    parser.add_argument("--network", type=float, default=25e9, help="bytes a second, a node")
    parser.add_argument("--per-node", type=int, default=128, help="ranks on a node")
    parser.add_argument("--fields", type=int, default=1, help="variables in a batch")
    parser.add_argument("--fixed", type=float, help="seconds an apply; by default measured")
    parser.add_argument("--point", type=float, help="seconds a point; by default measured")
    args = parser.parse_args()
    os.environ["HPCCOV_THREADS"] = "1"
    fixed, each = calibrate()
    small = hc.Covariance(hc.Grid((RRFS[0], 200, 200), comm=MPI.COMM_SELF), SHAPE)
    print(f"Measured here: {fixed * 1e3:.2f} ms an apply, and {each * 1e9:.2f} ns a point.\n")
    fixed, each = args.fixed or fixed, args.point or each

    def seconds(counts: np.ndarray) -> float:
        costs = [args.latency, args.fields / args.copy_rate, 0, args.fields * each]
        nodes = np.arange(0, counts.shape[1], args.per_node)
        leaving = np.add.reduceat(counts[..., OFF_NODE_BYTES], nodes, axis=1) * args.fields
        return fixed + (counts @ costs).max(axis=1).sum() + leaving.max(axis=1).sum() / args.network

    serial = seconds(traffic(small, RRFS, 1))
    print(
        "| Ranks | Tiles | Ranks on the coarsest | Messages, mean (most) | kB, mean (most) "
        "| Model ms | Model efficiency |\n" + "|---" * 7 + "|"
    )
    for ranks in args.ranks:
        counts = traffic(small, RRFS, ranks, args.per_node)
        messages, kilobytes = (
            counts[..., MESSAGES].sum(0),
            counts[..., BYTES].sum(0) / 1e3 * args.fields,
        )
        tiles = Partition.balanced(RRFS, (False,) * 3, ranks).tiles
        print(
            f"| {ranks} | {tiles[1]} x {tiles[2]} | {np.count_nonzero(counts[-1, :, POINTS])} "
            f"| {messages.mean():.0f} ({messages.max()}) "
            f"| {kilobytes.mean():.0f} ({kilobytes.max():.0f}) "
            f"| {seconds(counts) * 1e3:.1f} | {serial / ranks / seconds(counts):.0%} |",
            flush=True,
        )
    from file_model import Rates, print_file_model  # Beside this script, which tests also import.

    print("\nReading and writing that variable.")
    print_file_model(args.ranks, Rates(args.latency, args.copy_rate, args.network), args.per_node)


if __name__ == "__main__":
    main()
