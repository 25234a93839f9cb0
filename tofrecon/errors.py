"""What tofrecon raises and warns about."""

__all__ = ["DataWarning", "InputError"]


class InputError(ValueError):
    """A file, setting or device that cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The work goes on, but the data contradict what was stated about them."""
