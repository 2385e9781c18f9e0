"""What streamprog raises and warns about."""


class InputError(ValueError):
    """Bad input or usage. The message names the place, the cause and the remedy.

    >>> import streamprog
    >>> streamprog.load("absent.json")
    Traceback (most recent call last):
    streamprog.errors.InputError: ...
    """


class StreamprogWarning(UserWarning):
    """The result is usable, but there is a reason to check it.

    To make such warnings errors:

    >>> import warnings, streamprog
    >>> with warnings.catch_warnings(action="error", category=streamprog.StreamprogWarning):
    ...     rule = streamprog.AlertRule(name="soon", rul_below=500.0)
    """
