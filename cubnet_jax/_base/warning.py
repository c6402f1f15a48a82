"""The library's warning, which every layer may raise."""


class IntegrationWarning(UserWarning):
    """Outside ``jit``, a status other than `Status.OK` is also raised as this warning."""
