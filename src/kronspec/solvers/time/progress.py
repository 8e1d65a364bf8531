"""The display of how far a run has come."""

from contextlib import AbstractContextManager, nullcontext

from tqdm import tqdm

from ..._types import Comm
from ...parallel import status

_FORMAT = "{percentage:3.0f}% |{bar}| t = {n:.4g} [{elapsed}<{remaining}]"


class Progress:
    """A bar on process 0's terminal, once a run has taken a second."""

    def __init__(self, end: float, comm: Comm) -> None:
        self._end, self._is_shown = end, False
        status.hide()
        # With None, tqdm shows nothing unless there is a terminal.
        is_hidden = None if comm.rank == 0 else True
        self._bar = tqdm(total=end, disable=is_hidden, delay=1, bar_format=_FORMAT, leave=False)

    def show(self, time: float) -> None:
        self._is_shown |= bool(self._bar.update(min(time, self._end) - self._bar.n))

    def erased(self) -> AbstractContextManager[None]:
        """A block that may print, and after which the bar comes back."""
        return tqdm.external_write_mode(nolock=True) if self._is_shown else nullcontext()

    def close(self) -> None:
        self._bar.close()
