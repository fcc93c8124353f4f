"""How long work tells its caller that it is under way."""

from collections.abc import Callable

# Called with a title, and the units done and to do (0 where that is unknown).
ShowProgress = Callable[[str, int, int], None]


def unseen(title: str, done: int, total: int) -> None:
    """Shows nothing."""
