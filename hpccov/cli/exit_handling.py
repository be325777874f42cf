"""How a command ends badly: one line, a non-zero status, and no rank left waiting."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.parallel import failure
from hpccov.parallel.atomic_output import discard_unfinished
from hpccov.parallel.rendezvous import Rendezvous

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def run_guarded(name: str, work: Callable[[], int], spell: Callable[[str], str]) -> int:
    """Return the status of `work`: 2 after a bad input, 1 after any other error."""
    try:
        comm = failure.communicator()
    except InputError as error:
        # Under a foreign launcher the processes cannot talk, but each knows its number.
        if getattr(error, "hpccov_reporter", True):
            _report(name, error, spell)
        else:
            failure.await_turn_to_report(error)
        return 2
    failing = Rendezvous(comm)
    with _ending_on_signals(name, comm.rank, failing):
        try:
            status = work()
        except Exception as error:
            status = 2 if isinstance(error, ValueError | OSError) else 1
            if not failing.all_arrive():
                # Of several that failed alike, the first to speak ends the rest.
                time.sleep(0.4 * min(comm.rank, 8))
                discard_unfinished()
                failing.claim_report()
                _report(name, error, spell)
                failure.abort(status)
            if comm.rank == 0:
                _report(name, error, spell)
            # A rank that left sooner would have the launcher end the one that is speaking.
            failing.all_arrive()
    failing.close()
    return status


def _report(name: str, error: Exception, spell: Callable[[str], str]) -> None:
    expected = isinstance(error, ValueError | OSError | MemoryError)
    if not expected or os.environ.get("HPCCOV_TRACEBACK"):
        traceback.print_exception(error)
    text = f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)
    sys.stderr.write(f"{name}: {' '.join(spell(text).splitlines())}\n")
    sys.stderr.flush()


@contextmanager
def _ending_on_signals(name: str, rank: int, failing: Rendezvous) -> Iterator[None]:
    # Python runs handlers between its own steps only, and a rank may sit in MPI for ever.
    # The wake-up pipe is written at once, so a thread can act in its place.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = os.pipe()
    os.set_blocking(sender, False)
    watched = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    # The main thread waits for the end, so that it finishes no output meanwhile.
    handlers = [signal.signal(number, lambda *_: time.sleep(10)) for number in watched]
    earlier = signal.set_wakeup_fd(sender)
    threading.Thread(
        target=_await_signal, args=(receiver, name, rank, failing), daemon=True
    ).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        for number, handler in zip(watched, handlers, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
        os.close(sender)


def _await_signal(receiver: int, name: str, rank: int, failing: Rendezvous) -> None:
    with open(receiver, "rb", buffering=0) as pipe:
        while byte := pipe.read(1):
            if byte[0] in _SIGNALS:
                _end(signal.Signals(byte[0]), name, rank, failing)


def _end(number: signal.Signals, name: str, rank: int, failing: Rendezvous) -> None:
    discard_unfinished()
    if rank > 0:
        # Rank 0 speaks for all, unless the signal came to this rank alone.
        time.sleep(3)
        failing.claim_report()
    # Open MPI carries out another rank's abort with SIGTERM, which is then no news.
    if rank > 0 or not failing.report_claimed():
        cause = f"{number.name} on rank {rank}" if rank else number.name
        os.write(2, f"{name}: stopped by {cause}; unfinished output is removed\n".encode())
    if rank > 0:
        MPI.COMM_WORLD.Abort(128 + number)
    os._exit(128 + number)
