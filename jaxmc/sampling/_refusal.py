"""Checks that find an argument invalid only once it has been worked on."""

from jaxmc._core.checks import concrete
from jaxmc._core.status import Check


def refuse(checks: tuple[Check, ...]) -> None:
    """Raise for the first check that is known to have failed. The caller poisons traced ones."""
    for check in checks:
        passed = concrete(check.passed)
        if passed is not None and not passed.all():
            raise ValueError(check.message.format(concrete(check.figure)))
