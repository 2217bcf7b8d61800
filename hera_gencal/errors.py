"""The one error that users are meant to see."""


class GencalError(Exception):
    """Bad input or an impossible request. The message names the cause."""
