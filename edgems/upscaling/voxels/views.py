"""Which fields of a grid go into its file and its picture."""

from edgems.io.output.slices import Panel, PanelRow
from edgems.upscaling.cell_problem import CellProblem


def components(problem: CellProblem, dim: int, of_kappa: int) -> dict[str, int]:
    """By the name of each field."""
    medium = {"young": 1, "poisson": 1} if problem.elastic else {"kappa": of_kappa}
    each = {"stress": 6, "von_mises": 1} if problem.elastic else {"potential": 1, "flux": 3}
    names = [problem.names(dim)[loading] for loading in problem.loadings]
    return medium | {f"{field}_{name}": n for name in names for field, n in each.items()}


def rows(problem: CellProblem, dim: int) -> list[PanelRow]:
    """Each flow, or each strain, in a slice that it lies in."""
    if problem.elastic:
        strains = [["xx", "xy"], ["yy", "yz"], ["zz", "xz"]] if dim == 3 else [problem.names(dim)]
        young = Panel("young", "E", "cividis")
        if problem.free:
            return [
                PanelRow(a, [young, _stress("xyz"[a] * 2)], "loose grains")
                for a in problem.held_axes(dim)
            ]
        return [
            PanelRow(axis, [young, *map(_stress, names)], "loose grains")
            for axis, names in enumerate(strains)
        ]
    return [PanelRow(axis, _flow("xyz"[axis]), "closed pores") for axis in problem.loadings]


def _stress(strain: str) -> Panel:
    return Panel(f"von_mises_{strain}", f"von Mises stress under ε{strain}", "magma")


def _flow(axis: str) -> list[Panel]:
    return [
        Panel("kappa", "κ", "cividis"),
        Panel(f"potential_{axis}", f"potential of the flow along {axis}", "viridis"),
        Panel(f"flux_{axis}", "its flux", "magma"),
    ]
