"""A solve's sizes and timings, as the lines of a small table."""

from collections.abc import Iterator

import numpy as np

from edgems.multiscale.formulation import Method
from edgems.solve.answer import Answer
from edgems.solve.engine import Engine
from edgems.text import percent, times


def lines(engine: Engine, last: Answer | None) -> list[tuple[str, str]]:
    """Names and values, for `text.table`."""
    method, dofs = engine.method, f"{engine.operator.space.size:,}"
    sizes = [("method", _name(method)), *_reasons(engine, last), ("fine dofs", dofs)]
    if (space := engine.operator.space).period.any():
        sizes.append(("periodic", ", ".join("xyz"[axis] for axis in space.axes[space.period > 0])))
    if method.overlay:
        sizes.append(("coarse grid", times(method.overlay.grid.shape)))
    if last is None or (traits := engine.traits) is None:
        return [*sizes, ("solved", "not yet")]
    counts = " → ".join(f"{count:,}" for count in (traits.coarse_dofs, *traits.deeper))
    sizes.append(("coarse dofs", counts))
    if traits.spectral_gap is not None:
        sizes.append(("spectral gap Λ", f"{traits.spectral_gap:.6g}"))
    steps = f"{last.iterations}" if last.iterations or not method.overlay else "0 (one-shot)"
    phases = ", ".join(f"{name} {time:.2f}" for name, time in last.seconds.items())
    errors = f"{percent(last.estimate)} in {engine.operator.norm.name}"
    if last.value_estimate is not None:
        errors += f", {percent(last.value_estimate)} in any value"
    return [
        *sizes,
        ("reused", _reused(last.kept, bool(method.overlay))),
        ("iterations", steps if last.converged else f"{steps} (short of rtol)"),
        ("energy a(u, u)", f"{last.energy:.10g}"),
        ("estimated error", f"{errors}, against the fine solution"),
        ("seconds", f"{sum(last.seconds.values()):.2f} ({phases})"),
    ]


def _name(method: Method) -> str:
    return f"{method.basis}, " * bool(method.overlay) + f"{method.formulation} formulation"


def _reasons(engine: Engine, last: Answer | None) -> Iterator[tuple[str, str]]:
    """Why the method is not the one that a new problem would try first."""
    if (engine.history[0][0] if engine.history else engine.method) != engine.first:
        yield "kept", "the method of an earlier solve, as a has changed little"
    for i, (method, setback) in enumerate(engine.history):
        when = " in an earlier solve" * bool(last and i < last.inherited)
        yield "given up", f"{_name(method)}, which {setback.value}{when}"


def _reused(kept: tuple[np.ndarray, ...], has_boxes: bool) -> str:
    if not kept or (has_boxes and kept[0].all()):
        return "every factorisation and the basis" if has_boxes else "every level"
    if not any(mask.any() for mask in kept):
        return "nothing"
    if not has_boxes:
        names = zip(("the unchanged cells", "the coarse levels"), kept, strict=True)
        return " and ".join(name for name, mask in names if mask.any())
    cells, neighbourhoods = (f"{mask.sum():,} of {len(mask):,}" for mask in kept)
    return f"{cells} coarse cells and {neighbourhoods} neighbourhoods"
