"""The progress bar of a long eager call."""

import sys
import time
from collections.abc import Callable
from typing import Any

_QUIET_SECONDS = 2.0  # a shorter call shows no bar unless it is asked to
_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Progress:
    """With `wanted=None`, a bar appears once a call has run a while and someone is watching."""

    def __init__(self, wanted: bool | None, steps: int) -> None:
        self._wanted = wanted
        self._steps = steps
        self._clock_start: float | None = None
        self._bar: Any = None

    def show(self, done: int, describe: Callable[[], str]) -> None:
        if self._bar is None:
            if not self._should_appear(done):
                return
            from tqdm.auto import tqdm  # slow to import, and most calls never need it

            self._bar = tqdm(total=self._steps, initial=done, bar_format=_FORMAT)
        self._bar.set_postfix_str(describe(), refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _should_appear(self, done: int) -> bool:
        if self._wanted is not None:
            return self._wanted
        # The clock starts after the first segment, which is mostly compilation.
        if self._clock_start is None:
            self._clock_start = time.monotonic()
        is_long = time.monotonic() - self._clock_start > _QUIET_SECONDS
        return is_long and done < self._steps and _is_watched()


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
