"""The ``edgems`` command. Nothing heavy is imported until the arguments have been read."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextvars import copy_context
from functools import partial
from importlib import import_module

from edgems.cli.arguments import parse
from edgems.exceptions import ConvergenceWarning, InputError
from edgems.text import in_command


def script() -> int:
    """`main` in a process of its own, where collecting FEniCSx's many objects is time lost."""
    gc.set_threshold(1_000_000)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, 1 for refused input, 2 for bad flags."""
    return copy_context().run(_main, argv)  # so that the caller's own settings stay


def _main(argv: Sequence[str] | None) -> int:
    in_command.set(True)
    arguments = parse(sys.argv[1:] if argv is None else argv)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from mpi4py import MPI

        import edgems.compat  # noqa: F401
    except ImportError as error:
        print(
            f"edgems: error: no usable dolfinx ({error}). Use the conda environment of "
            "environment.yml, or install edgems with its extra, as in pip install '.[fenics]'",
            file=sys.stderr,
        )
        return 1
    from edgems.checks import checked_threads
    from edgems.cli import compiling
    from edgems.cli.console import Console
    from edgems.runtime.calls import public_call
    from edgems.runtime.progress import show_bars

    comm = MPI.COMM_WORLD
    console = Console(comm, arguments.json)
    tell = console.tell
    show_bars.set(comm.rank == 0)
    try:
        with warnings.catch_warnings(), compiling.announced(partial(tell, "note")):
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.showwarning = lambda message, *_: tell("warning", message)
            command = import_module(f"edgems.cli.{arguments.command}")
            if argv is None:  # the process is ours, and PETSc would abort it on a closed pipe
                signal.signal(signal.SIGPIPE, signal.SIG_IGN)
            with public_call(checked_threads(arguments.threads, "--threads")):
                command.run(arguments, comm, console)
    except (InputError, OSError) as error:
        tell("error", error)
        return 1
    except BaseException as error:
        expected = isinstance(error, KeyboardInterrupt | MemoryError)
        if expected:
            tell("error", "out of memory" if isinstance(error, MemoryError) else "interrupted")
        if comm.size > 1:  # the others may be waiting for this rank
            if not expected:
                sys.excepthook(type(error), error, error.__traceback__)
            comm.Abort(1)
        if not expected:
            raise
        return 1 if isinstance(error, MemoryError) else 130
    return 0
