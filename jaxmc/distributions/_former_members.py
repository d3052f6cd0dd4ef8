"""Former private members of a law, for the packages that still use them."""

from typing import Any, ClassVar

from jaxmc.distributions._draws import count_uniforms, draw_at, draw_from_rows
from jaxmc.distributions._guards import guarded_log_tails
from jaxmc.distributions._protocol import is_valid
from jaxmc.distributions._quantiles import quantile_of_logs


class FormerMembers:
    _draw_at: ClassVar[Any] = draw_at
    _draw_from = draw_from_rows
    _log_tails = guarded_log_tails
    _quantile_from_logs = quantile_of_logs

    @property
    def _dimension(self: Any) -> Any:
        return count_uniforms(self)

    @property
    def _valid(self: Any) -> Any:
        return is_valid(self)

    @property
    def _integer(self: Any) -> Any:
        return self._is_integer

    @property
    def _atoms(self: Any) -> Any:
        return self._has_atoms

    @property
    def _wraps(self: Any) -> Any:
        return self._is_circular

    @property
    def _degenerate(self: Any) -> Any:
        return self._is_degenerate
