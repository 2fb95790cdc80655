"""Ctrl-C, pressed more than once."""

import signal

import pytest

from qiskit_rlqec import monitoring, scenarios, train_policy
from qiskit_rlqec.learning import run


def press(times=1):
    for _ in range(times):
        signal.raise_signal(signal.SIGINT)


def test_the_first_press_leaves_time_to_finish_and_the_second_does_not():
    clock = run.Clock(None)
    with run.deferred_interrupt(clock.interrupted), clock.finishing(1.0):
        press()
        assert clock.interrupted.is_set() and not monitoring.should_stop()
        press(3)
        assert monitoring.should_stop()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_call_that_is_stuck_can_still_be_left(monkeypatch):
    with run.deferred_interrupt(run.Interrupts()):
        press(2)
        monkeypatch.setattr(run, "_STUCK_SECONDS", -1.0)
        with pytest.raises(KeyboardInterrupt):
            press()


@pytest.mark.parametrize("gap", [0, 3, 30])
def test_a_second_press_costs_no_policy_wherever_it_lands(monkeypatch, gap):
    """From the gap-th time that anything asks whether to stop, each asking is one more press."""
    problem, asked, should_stop = (
        scenarios.bit_flip(num_qubits=3, steps=12),
        [],
        monitoring.should_stop,
    )

    def pressing():
        if asked:
            asked.append(None)
            press(len(asked) > gap)
        return should_stop()

    def first(_):
        asked.append(None)
        press(1 if gap else 2)

    monkeypatch.setattr(monitoring, "should_stop", pressing)
    policy = train_policy(problem, progress=False, callback=first)
    monkeypatch.undo()
    assert policy.was_interrupted and policy.evaluate().overlap > 0.98
