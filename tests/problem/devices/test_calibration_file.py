"""Problems from calibration files, as downloaded and as spreadsheets save them again."""

import csv
import io
import re
import warnings

import numpy as np
import pytest
from calibration_files import NEW, NEW_NAME, NEW_TABLE, OLD

from qiskit_rlqec import Problem
from qiskit_rlqec.problem.devices.calibration_file import read_calibration
from qiskit_rlqec.problem.devices.csv_files.calibration_csv import read_csv
from qiskit_rlqec.storage.problems import fingerprint


@pytest.fixture
def file(tmp_path):
    def file(content, name=NEW_NAME):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return file


def as_csv(table, delimiter=","):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(table)
    return text.getvalue()


def cells(change):
    return [NEW_TABLE[0], *([change(cell) for cell in row] for row in NEW_TABLE[1:])]


def figures(target, name, *qubits):
    return target[name][qubits].duration, target[name][qubits].error


def test_the_present_layout(file):
    backend = read_calibration(file(NEW))
    target = backend.target
    assert (backend.name, target.num_qubits, target.dt) == ("ibm_toy", 4, 4e-9)
    assert (target.qubit_properties[1].t1, target.qubit_properties[1].t2) == (250.125e-6, 200.75e-6)
    assert figures(target, "cz", 1, 2) == pytest.approx((84e-9, 0.004))
    assert figures(target, "cz", 1, 0) == pytest.approx((68e-9, 0.002))
    assert figures(target, "x", 0) == pytest.approx((32e-9, 0.0003))
    assert figures(target, "measure", 2) == pytest.approx((2.2e-6, 0.03))
    assert figures(target, "cz", 2, 3)[1] == 1 and backend.faulty_qubits() == [3]
    assert not any("SX" in sentence for sentence in backend.assumptions)


def test_the_earlier_layout_keeps_directions_and_says_what_it_assumes(file):
    backend = read_calibration(file(OLD, "ibmq_toy_calibrations (1).csv"))
    target = backend.target
    assert (backend.name, target.pulse_alignment) == ("ibmq_toy", 16)
    assert target.qubit_properties[0].t1 == 170.5e-6 and set(target["ecr"]) == {(1, 0), (1, 2)}
    assert figures(target, "ecr", 1, 0)[0] / target.dt == pytest.approx(2560)
    assert "SX and X; it is taken as 60.4 ns" in " ".join(backend.assumptions)
    rounded = OLD.replace("533.3333333333333", "533.34").replace("1244.4444444444443", "1244.45")
    older = rounded.replace("\n0,", "\n,").replace("\n1,", "\nQ1,").replace("; 1_", " , ecr1_")
    older = re.sub(r"(1_2:[\d.]+ , ecr1_0:[\d.]+)", r'"\1"', older)
    again = read_calibration(file(older, "renamed.csv"))
    assert again.name == "" and str(again.target) == str(target)


def test_a_problem_from_a_path(file, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    problem = Problem.from_backend(file(NEW), [0, 1], 20e-6)
    assert problem.readout_error[1].tolist() == [0.01, 0.03] and problem.device.name == "ibm_toy"
    assert any("no dt" in sentence for sentence in problem.device.assumptions)
    assert fingerprint(Problem.from_backend(f"~/{NEW_NAME}", [0, 1], 20e-6)) == fingerprint(problem)
    with pytest.raises(ValueError, match="qubit 3"):
        Problem.from_backend(file(NEW), [2, 3], 20e-6)


def test_properties_give_what_their_backend_gives():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeSherbrooke()
    ours, theirs = (Problem.from_backend(b, [1, 2], 40e-6) for b in (backend.properties(), backend))
    assert ours.device.instructions == theirs.device.instructions and ours.steps == theirs.steps
    assert np.array_equal(ours.readout_error, theirs.readout_error)
    for mine, other in zip(ours.noise.terms, theirs.noise.terms, strict=True):
        assert mine.qubits == other.qubits and np.allclose(mine.matrix, other.matrix)


SAVED_AGAIN = {
    "byte-order mark": NEW.encode("utf-8-sig"),
    "UTF-16 with tabs": as_csv(NEW_TABLE, "\t").encode("utf-16"),
    "UTF-16 with no mark": NEW.encode("utf-16-be"),
    "code page": NEW.replace("(us)", "(µs)").encode("cp1252", errors="replace"),
    "read as a code page": NEW.replace("(us)", "(µs)").encode().decode("cp1252"),
    "old Mac": NEW.replace("\n", "\r").encode("mac-roman"),
    "decimal commas": as_csv(cells(lambda c: c if ":" in c else c.replace(".", ",")), ";"),
    "all commas": as_csv(cells(lambda c: c.replace(".", ",").replace("2200", "2.200")), ";"),
    "thousands": NEW.replace("2200", "2,200"),
    "percent and exponent": NEW.replace('"0.02"', '"2.00%"').replace("0.0005", "5.00E-04"),
    "title and empty rows": "sep=,\nMy device,,\n\n" + NEW.replace("\n", "\n,,,\n") + "a note\n",
    "other order": as_csv([row[::-1] for row in [NEW_TABLE[0], *NEW_TABLE[:0:-1]]]),
    "other units": NEW.replace("length (ns)", "length (us)", 1).replace("2200", "2.2"),
    "other spelling": NEW.replace("T1 (us)", " t1_us")
    .replace("Yes", "WAHR")
    .replace("No", "FALSE"),
}


@pytest.mark.parametrize("how", SAVED_AGAIN)
def test_a_file_saved_again_gives_the_same_figures(file, how):
    assert read_csv(file(NEW)) == read_csv(file(SAVED_AGAIN[how]))


@pytest.mark.parametrize("seed", range(5))
def test_random_figures_come_back_in_any_locale(file, seed):
    rng = np.random.default_rng(seed)
    t1, error = float(rng.uniform(1, 2000)), float(10 ** rng.uniform(-7, -1))
    mark, delimiter = rng.choice([".", ","]), rng.choice([",", ";", "\t"])
    changes = {"300.5": repr(t1), "1:0.002": f"1:{error!r}"}
    found = read_csv(file(as_csv(cells(lambda c: changes.get(c, c).replace(".", mark)), delimiter)))
    assert found.qubits[0]["T1"] == pytest.approx(t1 * 1e-6, rel=1e-15)
    assert found.gates["cz", (0, 1)] == (68e-9, error)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        (b"PK\x03\x04", "save it as CSV"),
        (NEW.encode("utf-16")[:-1], "cut short"),
        ("a,b\n1,2\n", "no line is a header"),
        (NEW.partition("\n")[0], "no qubits"),
        (NEW.replace("Gate length", "Other"), "no column 'Gate length"),
        (NEW.replace("T2 (us)", "T2"), "'T2' needs its unit"),
        (NEW.replace("RZZ", "CZ"), "mean the same"),
        (NEW.replace('"1:0.002"', "01:00.0"), "line 2, column 'CZ error'.*time of day"),
        (NEW.replace('"1:68"', "0.088888889"), "line 2, column 'Gate length.*time of day"),
        (NEW.replace('"1:68"', "2:24"), r"no length for the link \(0, 1\)"),
        (NEW.replace("250.125", "250.125.000"), "line 3, column 'T1.*not a number"),
        (NEW.replace("200.75", "200,75"), "line 3.*decimal mark '.'"),
        (NEW.replace("300.5", "3005000000000"), "lost its decimal mark"),
        (NEW.replace('"0.02"', "2"), "not a probability"),
        (NEW.replace('"300.5"', "300,5"), "line 2 has more cells"),
        (NEW + NEW.splitlines()[1], "line 6 lists qubit 0 a second time"),
        (NEW.replace('\n"2"', '\n"99999999"'), "not a qubit's number"),
        (NEW[:-3], "cut short: line 5 ends inside quotes"),
        (NEW[:-6], "cut short: line 5 has 14 of the 15 cells"),
        (OLD + "3", "cut short: line 5 has 1 of the 12 cells"),
        (NEW.replace("No", "\x1b[2J"), r"\\x1b\[2J' is neither"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_damaged_file_is_refused_with_the_cause(file, content, cause):
    with pytest.raises(ValueError, match=f"cannot read the calibration .*toy.*: .*{cause}"):
        read_calibration(file(content))


@pytest.mark.parametrize("whole", [NEW, as_csv(NEW_TABLE), OLD], ids=["quoted", "plain", "old"])
def test_no_cut_changes_a_figure_in_silence(file, whole):
    expected = str(read_calibration(file(whole)).target)
    # Once a row is whole, only a link can show that more were to come.
    for end in range(whole.index("2200" if "2200" in whole else "1_2:"), len(whole)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                backend = read_calibration(file(whole[:end]))
            except ValueError:
                continue
        if said:
            assert "may be cut short" in str(said[0].message)
            assert "may be cut short" in " ".join(backend.assumptions)
        else:
            assert str(backend.target) == expected, whole[:end]


@pytest.mark.filterwarnings("error")
def test_a_whole_file_needs_no_last_line_ending(file):
    for whole in (NEW, OLD):
        assert read_calibration(file(whole.rstrip())).num_qubits == whole.count("\n") - 1


def test_a_huge_file_is_read_no_further_than_it_can_hold_qubits(file):
    rows = OLD.partition("\n")[0] + "\n" + "0,1\n" * 20_000
    with pytest.raises(ValueError, match="line 3 lists qubit 0 a second time"):
        read_calibration(file(rows + '"a quote that is never reached'))
