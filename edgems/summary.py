"""A solve's sizes and timings, as a small table."""

from typing import Any, NamedTuple

import numpy as np


class Answer(NamedTuple):
    """What is kept of the last solve."""

    u: np.ndarray
    load: np.ndarray
    shares: np.ndarray
    rebuilt: tuple[int, int]
    version: int
    seconds: dict[str, float]


def rows(problem: Any) -> list[tuple[str, str]]:
    """The lines of a `MultiscaleProblem`'s table."""
    last: Answer | None = problem._last
    lines = [
        ("method", f"{problem.basis}, {problem.formulation} formulation"),
        ("fine dofs", f"{problem.fine_dofs:,}"),
        ("coarse grid", " × ".join(map(str, problem.coarse.shape))),
    ]
    if last is None:
        return [*lines, ("solved", "not yet")]
    lines.append(("coarse dofs", f"{problem.coarse_dofs:,}"))
    if problem.spectral_gap is not None:
        lines.append(("spectral gap Λ", f"{problem.spectral_gap:.6g}"))
    steps = f"{problem.iterations}" if problem.iterations else "0 (one-shot)"
    phases = ", ".join(f"{name} {time:.2f}" for name, time in last.seconds.items())
    return [
        *lines,
        ("reused", _reuse(last.rebuilt, problem._engine.method.cover.boxes)),
        ("iterations", steps if problem.converged else f"{steps} (short of rtol)"),
        ("energy a(u, u)", f"{problem.energy:.10g}"),
        ("estimated error", f"{percent(problem.estimate)} in energy"),
        ("seconds", f"{sum(last.seconds.values()):.2f} ({phases})"),
    ]


def _reuse(rebuilt: tuple[int, int], boxes: Any) -> str:
    cells, vertices = int((boxes.owner >= 0).sum()), int((boxes.vertex_owner >= 0).sum())
    if rebuilt[0] == 0:
        return "every factorisation and the basis"
    if rebuilt[0] == cells:
        return "nothing"
    return (
        f"{cells - rebuilt[0]:,} of {cells:,} coarse cells and "
        f"{vertices - rebuilt[1]:,} of {vertices:,} neighbourhoods"
    )


def percent(fraction: float) -> str:
    """A relative error: in per cent, unless it is tiny."""
    return f"{100 * fraction:.4g} %" if fraction >= 1e-6 else f"{fraction:.1e}"


def table(lines: list[tuple[str, str]]) -> str:
    """Two aligned columns."""
    width = max(len(name) for name, _ in lines)
    return "\n".join(f"{name:<{width}}  {value}" for name, value in lines)
