import pytest
from devices import make_target

from qiskit_rlqec import Problem, baselines, scenarios
from qiskit_rlqec.tradeoff import acceptance_curve


def test_the_error_falls_as_more_is_discarded_and_no_rival_is_ahead():
    problem = Problem.from_backend(make_target(2, t1=100e-6, t2=200e-6), [0, 1], 20e-6, rounds=1)
    curve = acceptance_curve(problem, [0.7], policy=baselines.idle(problem), progress=False)
    assert [policy.acceptance for policy in curve.points] == [0.7, 1.0]
    low, whole = (policy.evaluate() for policy in curve.points)
    assert low.acceptance >= 0.7 and whole.acceptance == 1
    assert 1 - low.overlap < (1 - whole.overlap) / 5
    assert list(curve.rivals) == ["dual-rail code", "repetition code"]
    for rivals in curve.rivals.values():
        for ours, theirs in zip(curve.points, rivals, strict=True):
            assert theirs.evaluate().acceptance >= ours.acceptance
            assert theirs.evaluate().overlap <= ours.evaluate().overlap + 1e-12
    assert f"{1 - low.overlap:.3%} ({low.acceptance:.1%})" in str(curve)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"acceptances": []}, r"len\(acceptances\)"),
        ({"acceptances": [0.0]}, "above 0"),
        ({"acceptances": [70]}, "each of acceptances"),
        ({"acceptances": 0.7}, "acceptances"),
        ({"policy": baselines.idle(scenarios.decay())}, "another problem"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        acceptance_curve(scenarios.bit_flip(), **arguments)
