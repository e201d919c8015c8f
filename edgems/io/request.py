"""What the user has said about a file."""

from typing import NamedTuple

from edgems.exceptions import InputError


class Request(NamedTuple):
    """As the command's flags. Tuples by axis have x first."""

    shape: tuple[int, ...] | None = None
    variable: str | None = None
    kappa: tuple[tuple[str, float], ...] = ()
    size: tuple[float, ...] | None = None
    layer: int | None = None
    cells: tuple[int, ...] | None = None
    crop: tuple[tuple[int | None, int | None], ...] | None = None
    axes: str | None = None
    dtype: str | None = None
    facets: str | None = None

    @property
    def labels(self) -> list[tuple[str, float]]:
        """κ by label or group."""
        return [(name, value) for name, value in self.kappa if name.lower() != "nan"]

    @property
    def labelled(self) -> bool:
        return bool(self.labels)

    @property
    def nan(self) -> float | None:
        """κ of the cells that hold NaN."""
        return next((value for name, value in self.kappa if name.lower() == "nan"), None)

    @property
    def cuts(self) -> bool:
        """Whether only a part of an array is wanted."""
        return self.crop is not None or self.layer is not None

    def refuse_variable(self, where: object, what: str) -> None:
        """For a file that has no named arrays."""
        if self.variable is not None:
            raise InputError(
                f"{where}: {what} has no variable {self.variable!r}: leave --variable out"
            )
