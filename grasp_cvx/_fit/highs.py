"""Call HiGHS so that it cannot disturb the user's own, and read nothing that it has not set.

HiGHS keeps one scheduler for each calling thread. The first run fixes its number of threads, and a
later run that asks for another number fails. So all our runs are on a thread of their own.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import highspy

T = TypeVar("T")


class Refused(Exception):
    """HiGHS did not take a model, an option or a change, as it does not take a huge number."""


def on_own_thread(run: Callable[[], T]) -> T:
    """The result of a function that runs HiGHS. Ctrl-C takes effect when it has ended."""

    def run_and_release() -> T:
        try:
            return run()
        finally:  # on Windows, a thread that ends with a live scheduler may hang
            highspy.Highs.resetGlobalScheduler(False)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run_and_release).result()


def accepted(status: highspy.HighsStatus) -> None:
    """A warning means that HiGHS dropped a tiny entry or saw crossed bounds, and went on."""
    if status == highspy.HighsStatus.kError:
        raise Refused


def quiet_highs(**options: Any) -> highspy.Highs:
    """An instance that prints nothing, and whose steps do not depend on the number of cores."""
    highs = highspy.Highs()
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        accepted(highs.setOptionValue(name, value))
    return highs


def count_of(highs: highspy.Highs, name: str) -> int | None:
    """A count from the last run. After one that failed, HiGHS returns whatever was in memory."""
    status, count = highs.getInfoValue(name)
    return int(count) if status == highspy.HighsStatus.kOk and count >= 0 else None
