import csv
import dataclasses
import io
import itertools

import matplotlib
import numpy as np
import pytest
from flag_controller import flag_protocol
from matplotlib import pyplot
from matplotlib.patches import FancyBboxPatch, Rectangle
from matplotlib.text import Text
from qiskit.circuit.library import CXGate
from random_problems import clifford_problem, random_controller

from qiskit_rlqec import Action, Noise, Policy, Problem, analysis, baselines, plots, scenarios
from qiskit_rlqec.control.scoring.exact import Score
from qiskit_rlqec.learning.progress import Progress
from qiskit_rlqec.sweeps import write_csv
from qiskit_rlqec.tradeoff import AcceptanceCurve, detecting
from qiskit_rlqec.validation.report import Estimate, Report, Tally

HOSTILE = r"_$\nonsense{$"


@pytest.fixture(scope="module")
def ring():
    return baselines.repetition(scenarios.bit_flip(steps=40), parities=3)


def texts(figure):
    """All that is written, once the figure has really been drawn."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [text.get_text() for text in figure.findobj(Text) if text.get_text()]


def test_the_learning_curve_shows_the_history_and_each_baseline(ring):
    history = [Progress("network", k, 2.0 * k, gain, 5, None) for k, gain in enumerate([1, 9, 20])]
    policy = Policy(ring.problem, ring.controller, history=history)
    figure = plots.learning_curve(policy, baselines=[baselines.idle(ring.problem), ring])
    curve, *levels = figure.axes[0].lines
    assert curve.get_xydata().tolist() == [[0, 1], [2, 9], [4, 20]]
    expected = [1, ring.evaluate().lifetime_gain]
    assert [line.get_ydata()[0] for line in levels] == pytest.approx(expected)
    assert any(text.startswith("repetition (3 parities)") for text in texts(figure))


def test_information_follows_the_closed_form_on_both_engines(ring):
    figure = plots.information(ring, baselines=[baselines.idle(ring.problem)])
    own, idle = figure.axes[0].lines
    assert idle.get_ydata() == pytest.approx(np.exp(-2 * np.arange(41) / 1200))
    assert own.get_ydata()[-1] == pytest.approx(ring.evaluate().recoverable_information)
    assert figure.axes[1].lines[1].get_ydata() == pytest.approx(1 - idle.get_ydata()[1:])

    problem = scenarios.correlated_dephasing((1, 4), steps=1000)
    (line,) = plots.information(baselines.idle(problem), baselines=False).axes[0].lines
    steps = line.get_xdata()
    assert steps[-1] == 1000 and len(steps) < 500
    assert line.get_ydata() == pytest.approx(np.exp(-2 * steps / 500))


def test_the_gate_sequence_marks_outcomes_and_carriers(ring):
    run = analysis.trajectory(ring, surprise_at=10)
    circuit, below = plots.gate_sequence(run, start=1, stop=20).axes
    outcomes = {t.get_position(): t.get_text() for t in circuit.texts if t.get_text().isdigit()}
    measuring = [step for step in range(1, 20) if run.actions[step].measured_qubits]
    assert outcomes == {(step, 3): str(run.outcomes[step]) for step in measuring}
    assert "1" in outcomes.values()
    shaded = {(p.get_x(), round(p.get_y() + 0.2)) for p in circuit.patches if type(p) is Rectangle}
    assert {qubit for x, qubit in shaded if x == 0.5} == {0, 1}
    assert {qubit for x, qubit in shaded if x == 1} == {0, 1, 2}
    assert below.lines[0].get_ydata() == pytest.approx(run.recoverable_information[1:21])


def test_activations_are_those_of_the_liveliest_neurons(ring):
    values = np.zeros((40, 9))
    values[20, 2], values[5, 7], values[6, 4] = 0.5, -1, 0.01
    values[3, 7] = 1
    run = dataclasses.replace(analysis.trajectory(ring), activations=values)
    below = plots.activations(run, units=2).axes[1]
    assert [label.get_text() for label in below.get_yticklabels()] == ["7", "2"]
    assert np.array_equal(below.images[0].get_array(), values[:36, [7, 2]].T)


def test_the_diagram_marks_the_cycle_and_keeps_its_boxes_apart(ring):
    figure = plots.state_diagram(ring, max_states=200)
    boxes = [patch for patch in figure.axes[0].patches if isinstance(patch, FancyBboxPatch)]
    assert len(boxes) == ring.controller.num_states
    assert sum(box.get_facecolor()[0] == 0 for box in boxes) == 9
    for a, b in itertools.combinations(boxes, 2):
        assert abs(a.get_x() - b.get_x()) > a.get_width() or abs(a.get_y() - b.get_y()) > 0.4
    written = texts(figure)
    assert all(text[3:] in written for text in written if text.startswith("to "))
    assert f"15 of {len(boxes)} controller states" in " ".join(
        texts(plots.state_diagram(ring, max_states=15))
    )


def test_the_diagram_folds_idling():
    policy = baselines.alternating(scenarios.correlated_dephasing((1, 4)), interval=8)
    assert texts(plots.state_diagram(policy)).count("wait 7") == 2


def test_validation_shows_intervals_and_a_disagreement():
    def estimate(name, successes):
        tally = Tally(0.9, 1000, successes, 0.99)
        return Estimate(name, True, Score(0.9, 0.9, 2.0), tally, tally)

    report = Report((estimate(HOSTILE, 905), estimate("wrong", 700)), "loop", 10, 0, 0.99)
    figure = plots.validation(report)
    for bar, shown in zip(figure.axes[0].containers, report.estimates, strict=True):
        assert bar.lines[2][0].get_segments()[0][:, 0] == pytest.approx(shown.interval)
    assert {HOSTILE, "Aer disagrees"} <= set(texts(figure))


def row(problem, gain, learned=True):
    status = "failed" if gain is None else "done"
    return {"problem": problem, "status": status, "lifetime_gain": gain, "learned": learned} | {
        "baseline_gain": gain and 3.0
    }


def test_a_sweep_shows_medians_and_owns_up_to_missing_runs():
    rows = [row(0.1, 4.0), row(0, 9.0), row(0, 5.0), row(0, 6.0), row(0.001, 3.0, learned=False)]
    figure = plots.sweep([*rows, row(0.1, None), row(0.001, np.inf)], xlabel=HOSTILE)
    learned, fallbacks, median, baseline = figure.axes[0].lines
    assert len(learned.get_xdata()) == 4 and fallbacks.get_xydata().tolist() == [[0.001, 3]]
    assert median.get_xydata().tolist() == [[0, 6], [0.001, 3], [0.1, 4]]
    assert list(baseline.get_ydata()) == [3, 3, 3]
    assert "Runs not shown: 1 failed, 1 infinite" in texts(figure)
    assert HOSTILE in texts(plots.sweep([row(HOSTILE, 2.0), row("chain", None)]))


def test_the_map_groups_points_by_action(ring):
    points = np.arange(8.0).reshape(4, 2)
    found = analysis.HiddenMap(ring.problem, points, np.array([1, 0, 1, 1]), np.array([1, 9, 2, 1]))
    figure = plots.hidden_map(found)
    idle, gate = figure.axes[0].collections
    assert np.array_equal(idle.get_offsets(), points[[1]]) and len(gate.get_offsets()) == 3
    assert [text.get_text() for text in figure.legends[0].texts] == ["idle", "CX 0→1"]


def test_odd_policies_and_labels_are_drawn_as_they_are():
    gates = [Action(CXGate(), (0, 1), label="$\\no{$"), (CXGate(), (1, 0))]
    moved = baselines.best_qubit(Problem(Noise.bit_flip([0.1, 0]), gates, steps=5))
    moved.name = HOSTILE
    assert "$\\no{$" in texts(plots.state_diagram(moved))
    assert any(text.startswith(HOSTILE) for text in texts(plots.information(moved, baselines=[])))
    problem = clifford_problem(0)
    for policy in (
        baselines.idle(Problem(Noise(), steps=1)),
        Policy(problem, random_controller(problem, 0)),
    ):
        assert "qubit 0" in texts(plots.gate_sequence(policy))
        assert "usual cycle" in texts(plots.state_diagram(policy))
        assert "step" in texts(plots.information(policy, baselines=False))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (plots.learning_curve, ValueError, "no training history"),
        (plots.validation, TypeError, "report must be a Report"),
        (lambda p: plots.information(p, baselines=[1]), TypeError, r"baselines\[0\]"),
        (lambda p: plots.gate_sequence(p, start=40), ValueError, "start"),
        (lambda p: plots.activations(analysis.trajectory(p)), ValueError, "no activations"),
        (lambda p: plots.state_diagram(p, max_states=0), ValueError, "max_states"),
        (lambda p: plots.sweep([{"problem": 1}]), ValueError, "lacks 'status'"),
    ],
)
def test_bad_arguments_are_named(ring, call, error, words):
    with pytest.raises(error, match=words):
        call(ring)


def test_a_figure_shows_itself_and_leaves_matplotlib_alone(ring):
    settings, figures = matplotlib.rcParams.copy(), pyplot.get_fignums()
    figure = plots.state_diagram(ring, max_states=3)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert pyplot.get_fignums() == figures
    # Reading the items through dict leaves an unchosen backend unchosen.
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def test_a_flag_protocol_is_drawn_by_its_checks_and_waits():
    problem = scenarios.circuit_noise(steps=2000)
    policy = Policy(problem, flag_protocol(problem, wait=300))
    written = set(texts(plots.state_diagram(policy)))
    assert {"encode\n12 steps", "wait 300", "X0Z1Z2X3\nflagged", "X0Z1Z2X3", "00"} <= written
    figure = plots.gate_sequence(policy)
    assert "wait 300" in texts(figure)
    # The column after the encoding and the wait.
    assert figure.axes[1].xaxis.get_major_formatter()(13, 0) == "312"
    assert "wait 300" not in texts(plots.gate_sequence(policy, stop=60))


def test_a_sweep_is_drawn_alike_from_its_csv(tmp_path):
    rows = [row(0.1, 4.0), row(0, 9.0), row(-0.5, 3.0, learned=False), row(0.1, None)]
    write_csv([*rows, row(0, np.inf)], path := tmp_path / "rows.csv")
    with path.open(encoding="utf-8") as file:
        read_back = list(csv.DictReader(file))

    def drawn(given):
        figure = plots.sweep(given)
        return [line.get_xydata().tolist() for line in figure.axes[0].lines], texts(figure)

    assert drawn(read_back) == drawn([*rows, row(0, np.inf)])
    with pytest.raises(ValueError, match=r"rows\[0\]\['lifetime_gain'\] must be a number"):
        plots.sweep([read_back[0] | {"lifetime_gain": "high"}])
    assert drawn(pytest.importorskip("pandas").read_csv(path)) == drawn(read_back)


def test_a_policy_that_discards_is_never_drawn_without_its_share():
    problem = scenarios.bit_flip(num_qubits=2, steps=30, t_dec=200)
    idle, code = baselines.idle(problem), detecting(problem, 0.5)[0]
    score = code.evaluate()
    figure = plots.acceptance_curve(AcceptanceCurve((idle, code), {HOSTILE: (code,)}, idle))
    own, rival, best = figure.axes[0].lines
    point, bare = [score.acceptance, 1 - score.overlap], 1 - idle.evaluate().overlap
    assert own.get_xydata().tolist() == [point, [1, bare]] and point[0] < 0.9
    assert rival.get_xydata().tolist() == [point] and best.get_ydata()[0] == bare
    assert HOSTILE in texts(figure)
    assert any("discarded" in text for text in texts(plots.information(code, baselines=False)))
    rows = [row(0.1, 4.0) | {"overlap": 0.99, "acceptance": 0.75}]
    assert "\n75.0% kept" in texts(plots.sweep(rows, value="overlap"))
    for draw in (plots.acceptance_curve, plots.experiment):
        with pytest.raises(TypeError, match="must be what .* returns, got Policy"):
            draw(code)
