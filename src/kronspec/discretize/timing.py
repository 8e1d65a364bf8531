"""What a problem must know of the run in time that it is for."""

from typing import NamedTuple

# Moving data is surveyed at these shares of the run, which no usual period has in common. The
# second stands for the whole run, since a coefficient may well vanish at its start.
_SURVEY_SHARES = 0.0, 0.37, 0.71, 1.0


class Timing(NamedTuple):
    """A run's last time, its order in time, and whether the user has given a step."""

    end: float
    order: int
    has_step: bool

    @property
    def survey_times(self) -> list[float]:
        """Those at which data that moves is looked at before the run."""
        return [share * self.end for share in _SURVEY_SHARES]
