"""A flag protocol for the five-qubit code, written out step by step, for `circuit_noise(7)`."""

from itertools import product

import stim

from qiskit_rlqec.control.controller import Controller
from qiskit_rlqec.problem import paulis

ENCODER = ["H 1", "H 2", "H 4", "H 3", "CZ 2,3", "CZ 0,3", "CZ 3,4"]
ENCODER += ["CX 1→0", "CX 0→3", "CX 4→0", "CZ 1,4", "H 0"]
CHECKS = [[(letter, (shift + k) % 5) for k, letter in enumerate("XZZX")] for shift in range(4)]


def check_steps(check, flagged):
    links = [f"CX 5→{qubit}" if letter == "X" else f"CZ {qubit},5" for letter, qubit in check]
    if flagged:
        links = ["reset 6", links[0], "CX 5→6", *links[1:3], "CX 5→6", links[3]]
    return ["reset 5", "H 5", *links, "H 5"]


def quiet_outcomes():
    """What each check gives with no error."""
    simulator = stim.TableauSimulator()
    for label in ENCODER:
        simulator.do(stim.Circuit(label.replace(",", " ").replace("→", " ")))
    strings = (stim.PauliString("*".join(f"{p}{q}" for p, q in check)) for check in CHECKS)
    return [{1: 0, -1: 1}[simulator.peek_observable_expectation(string)] for string in strings]


def flag_protocol(problem, wait):
    """Wait and make flagged checks. If one is raised, make all four and undo one error."""
    known, quiet = [action.label for action in problem.actions], quiet_outcomes()
    actions, successors, fixes = [], [], []

    def add(labels):
        """States in a row; returns the first, and the last, whose edges are left to the caller."""
        for label in labels:
            actions.append(known.index(label))
            successors.append([len(actions), -1])
            fixes.append([0, 0])
        return len(actions) - len(labels), len(actions) - 1

    causes = {}
    for error in [0, *(paulis.pack([factor]) for factor in product("XYZ", range(5)))]:
        signs = paulis.commutation_signs([paulis.pack(check) for check in CHECKS], error)
        causes[tuple(int(sign < 0) for sign in signs)] = error

    def diagnose(fired):
        first, last = add([*check_steps(CHECKS[len(fired)], False), "measure 5"])
        for bit in (0, 1):
            outcome, syndrome = bit ^ quiet[len(fired)], (*fired, bit)
            successors[last][outcome] = cycle if len(syndrome) == 4 else diagnose(syndrome)
            fixes[last][outcome] = causes.get(syndrome, 0)
        return first

    cycle = add(ENCODER)[1] + 1
    add(["idle"] * wait)
    ends = []
    for check in CHECKS:
        ends.append(add([*check_steps(check, True), "measure 5"])[1])
        add(["measure 6"] * 2)
    alarm = diagnose(())
    for number, (end, usual) in enumerate(zip(ends, quiet, strict=True)):
        successors[end][usual], successors[end][1 - usual] = end + 1, end + 2
        successors[end + 1] = [end + 3 if number < 3 else cycle, alarm]
        successors[end + 2] = [alarm, alarm]
    return Controller.build(actions, successors, fixes)
