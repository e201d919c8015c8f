"""``edgems study``."""

from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from edgems.cli import convergence, methods, tables
from edgems.cli.console import Console
from edgems.cli.model import Model, load
from edgems.io.output.staging import check_target, sparing_inputs, write_bytes
from edgems.multiscale.bases.basis import Basis
from edgems.problem import MultiscaleProblem
from edgems.runtime.parallel import on_root
from edgems.solve.choice import default_level


class Case(NamedTuple):
    formulation: str
    name: str
    size: Any
    basis: Basis
    coarse: tuple[int, ...] | None

    def problem(self, model: Model) -> MultiscaleProblem:
        return MultiscaleProblem(
            model.a,
            model.L,
            model.bcs,
            coarse=methods.coarse_counts(self.coarse),
            basis=self.basis,
            formulation=self.formulation,
        )


def run(arguments: Namespace, comm: MPI.Comm, console: Console) -> None:
    on_root(comm, lambda: _check(arguments))
    with sparing_inputs([*arguments.output, arguments.plot]):
        model = load(arguments, comm)
    console.remark(model.remarks)
    cases = _cases(arguments, model.space.dim)
    for case in cases:  # a case that makes no sense is refused now, not an hour in
        case.problem(model)
    console.say(tables.terminal_line(None))
    rows: list[tables.Record] = []
    u_h = None
    for case in cases:
        problem = case.problem(model)
        problem.solve()
        u_h = problem.reference() if u_h is None else u_h
        errors = problem.errors(u_h)
        row = {"formulation": case.formulation, "basis": case.name, "size": case.size}
        assert problem.coarse
        row |= {"coarse": list(problem.coarse.shape), "coarse_dofs": problem.coarse_dofs}
        row |= {"error_l2": errors.l2, "error_energy": errors.energy, "estimate": problem.estimate}
        row |= {"spectral_gap": problem.spectral_gap, "seconds": sum(problem.seconds.values())}
        rows.append(row)
        on_root(comm, lambda: _save_tables(arguments.output, rows))
        console.say(tables.terminal_line(row))
    if arguments.plot:
        on_root(comm, lambda: convergence.save(arguments.plot, rows, Path(arguments.input).name))
    console.result({"fine_dofs": model.space.size, "rows": rows})


def _check(arguments: Namespace) -> None:
    _cases(arguments, 2)
    for path in arguments.output:
        check_target(path, list(tables.FORMATS))
    if arguments.plot:
        check_target(arguments.plot, convergence.SUFFIXES)


def _cases(arguments: Namespace, dim: int) -> list[Case]:
    defaults = {
        "level": range(default_level(dim) + 1),
        "modes": range(2, 11, 2),
        "oversampling": [0],
    }
    formulations = arguments.formulation or ["skeleton"]
    cases = []
    for formulation, name in product(formulations, methods.basis_names(arguments, arguments.basis)):
        flag = methods.SIZE_FLAG[name]
        for coarse, size in product(
            arguments.coarse or [None], getattr(arguments, flag) or defaults[flag]
        ):
            # Oversampling exists in the paper formulation alone.
            if not (
                name == "msfem" and size and formulation != "paper" and "paper" in formulations
            ):
                basis = methods.make_basis(name, size, arguments.weighted)
                cases.append(Case(formulation, name, size, basis, coarse))
    return cases


def _save_tables(paths: list[Path], rows: list[tables.Record]) -> None:
    for path in paths:
        write_bytes(path, tables.FORMATS[path.suffix.lower()](rows).encode())
