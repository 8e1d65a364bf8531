"""The user's choices for the Laplace-like solver."""

from typing import NamedTuple

METHODS = ("auto", "recursive", "diagonal")
DEFAULT_BLOCK_SIZE = 32  # the length at which the recursion stops; empirical


class Settings(NamedTuple):
    """The values of ``-pc_laplace_method`` and ``-pc_laplace_block_size``."""

    method: str = "auto"
    block_size: int = DEFAULT_BLOCK_SIZE


DEFAULT_SETTINGS = Settings()
