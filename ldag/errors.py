"""The one exception that means "the input needs changing"."""


class InputError(ValueError):
    """Bad input. The message names what is wrong and the remedy."""
