"""Tells whoever shows progress that a program is being compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with True when a thread begins to wait for compilation, and with False when it is done.
Listener = Callable[[bool], None]

# Not a context variable, since studies compile on threads of their own.
_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def compiling() -> Iterator[None]:
    listeners = list(_listeners)
    for listener in listeners:
        listener(True)
    try:
        yield
    finally:
        for listener in listeners:
            listener(False)
