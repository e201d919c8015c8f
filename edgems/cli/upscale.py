"""``edgems upscale``."""

from argparse import Namespace

from mpi4py import MPI

from edgems.cli.console import Console
from edgems.cli.model import request_of
from edgems.exceptions import InputError
from edgems.io.request import with_moduli
from edgems.text import table
from edgems.upscaling import summary
from edgems.upscaling.job import carry_out
from edgems.upscaling.options import JOB_FLAGS, Job


def run(arguments: Namespace, comm: MPI.Comm, console: Console) -> None:
    shown = arguments.output or arguments.json or arguments.plot
    if arguments.blocks and not (shown or arguments.poisson):  # a stiffness has no blocks at all
        raise InputError(
            "the blocks' tensors would be lost: give --output perm.inc, --plot or --json"
        )
    job = Job(*(getattr(arguments, name) for name in JOB_FLAGS))
    request = with_moduli(request_of(arguments), arguments.young, arguments.poisson)
    result = carry_out(comm, arguments.input, request, job, console.remark)
    console.say(table(summary.lines(result)))
    if arguments.json:
        console.result(result.as_json())
