"""Progress lines, and telling long loops to stop."""

import io
import sys
import threading

import pytest

from qiskit_rlqec import monitoring


class Log(io.StringIO):
    def __init__(self, terminal=False):
        super().__init__()
        self.terminal, self.written = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def flush(self):
        self.written.set()

    def wait(self):
        self.written.clear()
        assert self.written.wait(30)


def test_a_short_phase_is_silent(capsys):
    with monitoring.phase("decoding", delay=1e6):
        monitoring.report("1 of 2")
    assert capsys.readouterr().err == ""


def test_a_log_gets_plain_lines_while_the_work_blocks(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := Log())
    with monitoring.phase("Aer", delay=0.01):
        assert log.written.wait(30)
        monitoring.report("all shots")
    *_, first, last = log.getvalue().splitlines()
    assert "\r" not in log.getvalue()
    assert first.startswith("Aer: 00:")
    assert last.startswith("Aer: ended after 00:")
    assert last.endswith(", all shots")


def test_a_terminal_gets_one_line_that_inner_phases_share(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := Log(terminal=True))
    with monitoring.phase("training", delay=0), monitoring.phase("decoding"):
        monitoring.report("3 of 8")
        log.wait()
        log.wait()
    assert "; decoding, 3 of 8" in log.getvalue()
    assert log.getvalue().count("\n") == 1


def test_the_outermost_wish_for_silence_holds(capsys):
    with monitoring.shown(False), monitoring.shown(True), monitoring.phase("training", delay=0):
        monitoring.report("anything")
    assert capsys.readouterr().err == ""


def test_a_closed_stream_does_not_end_the_work(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    log.close()
    with monitoring.phase("training", delay=0):
        finished = True
    assert finished


def test_any_enclosing_test_stops_a_loop():
    with monitoring.stopping_when(lambda: False):
        monitoring.raise_if_stopped()
    outer, inner = monitoring.stopping_when(lambda: True), monitoring.stopping_when(lambda: False)
    with outer, inner, pytest.raises(monitoring.Stopped):
        monitoring.raise_if_stopped()
    assert not monitoring.should_stop()
