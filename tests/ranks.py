"""Running functions on several ranks.

Starting the ranks and loading edgems takes longer than most tests do, so one `Ranks` serves many.
"""

import os
import pickle
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path

from mpi4py import MPI

import edgems
from tests.helpers import ROOT

# There may be more ranks than cores: Open MPI must allow it, and MPICH must not spin.
_CROWDED = {
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "5",
}
if MPI.get_vendor()[1] < (5,):  # MPICH 4 has no throttle, and this setting would slow MPICH 5.
    _CROWDED["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
_LIFETIME = 4 * 3600  # seconds, after which mpiexec ends ranks that have outlived a killed pytest


def _command(count, *words):
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    return [launcher, "-n", str(count), sys.executable, *map(str, words)]


def mpiexec(count, *words, timeout=300, cwd=ROOT):
    """Run Python on ranks of its own, for a test of a whole program."""
    env = os.environ | _CROWDED | {"MPIEXEC_TIMEOUT": str(timeout)}
    options = {"env": env, "cwd": cwd, "capture_output": True, "encoding": "utf-8"}
    return subprocess.run(_command(count, *words), timeout=timeout + 20, **options)


class Ranks:
    """Processes under one mpiexec, which wait for functions to run."""

    def __init__(self, count):
        with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
            listener.bind(address := os.path.join(folder, "ranks"))
            listener.listen()
            listener.settimeout(1)
            self._mpiexec = subprocess.Popen(
                _command(count, "-m", "tests.ranks", address),
                env=os.environ | _CROWDED | {"MPIEXEC_TIMEOUT": str(_LIFETIME)},
                cwd=ROOT,
                stdin=subprocess.DEVNULL,
            )
            self._links = []
            while len(self._links) < count:
                assert self._mpiexec.poll() is None, "the ranks ended before they were ready"
                with suppress(TimeoutError):
                    self._links.append(Connection(listener.accept()[0].detach()))

    def run(self, function, *arguments, timeout):
        """Rank 0's result. It fails as soon as any rank does, and these ranks are then spent."""
        for link in self._links:
            link.send((function, arguments))
        results, waiting, deadline = {}, set(self._links), time.monotonic() + timeout
        while waiting:
            ready = wait(waiting, deadline - time.monotonic())
            assert ready, f"{len(waiting)} ranks were still running after {timeout} s"
            for link in ready:
                rank, result, failure = link.recv()
                assert not failure, f"rank {rank} failed:\n{failure}"
                results[rank] = result
                waiting.remove(link)
        return results[0]

    def close(self):
        """Idle ranks end when their links close. Those that wait for a failed one are stopped."""
        for link in self._links:
            link.close()
        with suppress(subprocess.TimeoutExpired):
            self._mpiexec.wait(10)
        self._mpiexec.terminate()
        self._mpiexec.wait(60)


def _serve(address):
    client, rank = socket.socket(socket.AF_UNIX), MPI.COMM_WORLD.rank
    client.connect(address)
    warnings.simplefilter("error", edgems.ConvergenceWarning)  # as pytest's settings do
    with Connection(client.detach()) as link:
        while True:
            try:
                job = link.recv_bytes()
            except EOFError:
                return
            try:
                function, arguments = pickle.loads(job)
                result = function(*arguments)
                link.send((rank, result if rank == 0 else None, None))
            except BaseException:  # pytest.raises fails with no Exception
                link.send((rank, None, traceback.format_exc()))


if __name__ == "__main__":
    _serve(sys.argv[1])
