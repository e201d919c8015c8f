"""What edgems raises and warns of."""


class InputError(ValueError):
    """Input that edgems refuses. The message names the cause and the cure."""


SINGULAR = "a is singular to working precision (a tensor κ must be positive in every direction)"


class Singular(InputError):
    """A matrix is singular to working precision."""


class ConvergenceWarning(RuntimeWarning):
    """``solve(rtol=...)`` stopped short. The message gives the accuracy reached."""
