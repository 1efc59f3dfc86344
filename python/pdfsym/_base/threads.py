"""Python work on several threads, for steps that spend their time outside the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from pdfsym import _core

T = TypeVar("T")
R = TypeVar("R")


def ordered_map(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """Yield work(item) in order, with only a few results waiting at any time.

    After Ctrl-C or an error, the threads' calls of the core are cut short.
    """
    if threads == 1:
        yield from map(work, items)
        return
    stop = _core.StopFlag()
    pool = ThreadPoolExecutor(threads, initializer=stop.watch)
    waiting: deque[Future[R]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
