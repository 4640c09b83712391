import pytest

from ordqr_jax._api import progress
from ordqr_jax._engine.compiled import notices


class Clock:
    """Stands in for the timer and the time, so that the test waits for nothing."""

    def __init__(self, monkeypatch):
        self.now, self.timers = 0.0, []
        monkeypatch.setattr(progress, "time", self)
        monkeypatch.setattr(progress.threading, "Timer", self.timer)

    def monotonic(self):
        return self.now

    def timer(self, seconds, action):
        entry, timers = (self.now + seconds, action), self.timers

        class Timer:
            def start(self):
                timers.append(entry)

            def cancel(self):
                timers.remove(entry)

        return Timer()

    def compile_for(self, seconds):
        with notices.compiling():
            self.now += seconds
            for due, action in self.timers:
                if due <= self.now:
                    action()


@pytest.mark.parametrize(
    ("enabled", "waits", "lines"),
    [(True, [0.6], 0), (True, [0.6, 0.6], 1), (True, [5, 5], 1), (False, [5], 0)],
)
def test_compiling_for_more_than_a_second_is_said_once(monkeypatch, capsys, enabled, waits, lines):
    clock = Clock(monkeypatch)
    with progress.progress_bar("Sampling", enabled):
        for seconds in waits:
            clock.compile_for(seconds)
    clock.compile_for(5)
    assert capsys.readouterr().err.count("Sampling: compiling") == lines


def test_a_terminal_shows_it_on_the_bar_while_it_lasts(monkeypatch, capsys):
    monkeypatch.setattr("rich.console.Console.is_terminal", True)
    line = progress._Line("Sampling")
    line.compiling(True)
    line._announce()
    assert line.bar.tasks[0].description == "Sampling: compiling"
    line.compiling(False)
    assert line.bar.tasks[0].description == "Sampling"
    line.close()
