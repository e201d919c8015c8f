"""A solve's sizes and timings, as the lines of a small table."""

from edgems.solve.answer import Answer
from edgems.solve.engine import Engine, Reuse
from edgems.text import percent, times


def lines(method: str, engine: Engine, last: Answer | None) -> list[tuple[str, str]]:
    """Names and values, for `text.table`."""
    sizes = [
        ("method", method),
        ("fine dofs", f"{engine.operator.space.size:,}"),
        ("coarse grid", times(engine.overlay.grid.shape)),
    ]
    if last is None:
        return [*sizes, ("solved", "not yet")]
    sizes.append(("coarse dofs", f"{engine.coarse_dofs:,}"))
    if engine.spectral_gap is not None:
        sizes.append(("spectral gap Λ", f"{engine.spectral_gap:.6g}"))
    steps = f"{last.iterations}" if last.iterations else "0 (one-shot)"
    phases = ", ".join(f"{name} {time:.2f}" for name, time in last.seconds.items())
    return [
        *sizes,
        ("reused", _reused(last.reuse)),
        ("iterations", steps if last.converged else f"{steps} (short of rtol)"),
        ("energy a(u, u)", f"{last.energy:.10g}"),
        (
            "estimated error",
            f"{percent(last.estimate)} in {engine.operator.norm.name}, against the fine solution",
        ),
        ("seconds", f"{sum(last.seconds.values()):.2f} ({phases})"),
    ]


def _reused(kept: Reuse) -> str:
    if kept.cells == kept.of_cells:
        return "every factorisation and the basis"
    if kept.cells == 0:
        return "nothing"
    return (
        f"{kept.cells:,} of {kept.of_cells:,} coarse cells and "
        f"{kept.neighbourhoods:,} of {kept.of_neighbourhoods:,} neighbourhoods"
    )
