"""Chao and Reichardt's protocol for the five-qubit code (Phys. Rev. Lett. 121, 050502), twice.

Once as a user would write it in Qiskit, and once as a loop over Stim's tableau simulator.
"""

import math
import random

import stim
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

# Letter k acts on qubit k, so Qiskit's labels are these reversed.
CHECKS = ["XZZXI", "IXZZX", "XIXZZ", "ZXIXZ"]
STABILIZERS = [check[::-1] for check in CHECKS]
ANCILLA, FLAG = 5, 6


def couplings(check):
    return [(letter, qubit) for qubit, letter in enumerate(check) if letter != "I"]


def syndrome_of(error):
    clashes = (sum(check[q] not in ("I", letter) for letter, q in error) for check in CHECKS)
    return sum(count % 2 << k for k, count in enumerate(clashes))


def corrections(flagged=None):
    """The error to undo for each syndrome: of weight 1, or one that a flagged check spreads."""
    errors = [[(letter, qubit)] for letter in "XYZ" for qubit in range(5)]
    if flagged is not None:
        gates = couplings(flagged)
        errors += [[(letter, gates[k][1]), *gates[k + 1 :]] for k in (1, 2) for letter in "XYZ"]
        errors += [gates[2:], gates[3:]]
    return {syndrome_of(error): error for error in errors}


def cycle(wait=512):
    """Wait; make flagged checks until one is raised; then make all unflagged, and correct."""
    raised, syndrome = ClassicalRegister(2, "raised"), ClassicalRegister(4, "syndrome")
    circuit = QuantumCircuit(QuantumRegister(7), raised, syndrome)

    def measure(check, bit, flag=None):
        circuit.reset([ANCILLA] if flag is None else [ANCILLA, FLAG])
        circuit.h(ANCILLA)
        for k, (letter, qubit) in enumerate(couplings(check)):
            if flag is not None and k in (1, 3):
                circuit.cx(ANCILLA, FLAG)
            (circuit.cx if letter == "X" else circuit.cz)(ANCILLA, qubit)
        circuit.h(ANCILLA)
        circuit.measure(ANCILLA, bit)
        if flag is not None:
            circuit.measure(FLAG, flag)

    def correct(table):
        with circuit.switch(syndrome) as case:
            for value, error in table.items():
                with case(value):
                    for letter, qubit in error:
                        getattr(circuit, letter.lower())(qubit)

    def flagged_checks(checks):
        measure(checks[0], raised[0], raised[1])
        with circuit.if_test((raised, 0)) as otherwise:
            if checks[1:]:
                flagged_checks(checks[1:])
        with otherwise:
            for check, bit in zip(CHECKS, syndrome, strict=True):
                measure(check, bit)
            with circuit.if_test((raised[1], 1)) as unflagged:
                correct(corrections(checks[0]))
            with unflagged:
                correct(corrections())

    circuit.delay(wait)
    flagged_checks(CHECKS)
    return circuit


def stim_failures(passes, *, gate_error=1e-3, idle_error=1e-5, wait=512, seed=0):
    """How often the logical qubit changes in one long run, and the steps of that run."""
    p = gate_error

    def idling(steps):
        return f"DEPOLARIZE1({-0.75 * math.expm1(-4 / 3 * idle_error * steps)}) 0 1 2 3 4 5 6\n"

    def measurement(check, flagged):
        ancillas = [ANCILLA, FLAG][: 1 + flagged]
        hadamard = f"H {ANCILLA}\nDEPOLARIZE1({p / 10}) {ANCILLA}"
        gates = couplings(check)
        if flagged:
            gates = [gates[0], ("X", FLAG), *gates[1:3], ("X", FLAG), gates[3]]
        steps = [f"R {qubit}\nX_ERROR({p}) {qubit}" for qubit in ancillas] + [hadamard]
        steps += [f"C{letter} {ANCILLA} {q}\nDEPOLARIZE2({p}) {ANCILLA} {q}" for letter, q in gates]
        steps += [hadamard]
        return stim.Circuit("".join(f"{step}\n{idling(1)}" for step in steps)), len(steps), ancillas

    simulator, tick, pause = (
        stim.TableauSimulator(seed=seed),
        *map(stim.Circuit, map(idling, (1, wait))),
    )
    circuits = {(c, flagged): measurement(c, flagged) for c in CHECKS for flagged in (False, True)}
    tables = {check: corrections(check) for check in [None, *CHECKS]}
    # Qubit 7 is a noiseless reference, in a Bell pair with the logical qubit.
    logicals = [stim.PauliString(f"{letter * 5}II{letter}") for letter in "XZ"]
    checks = [stim.PauliString(check + "III") for check in CHECKS]
    spare = [stim.PauliString("IIIIIZII"), stim.PauliString("IIIIIIZI")]
    simulator.set_state_from_stabilizers([*checks, *logicals, *spare])
    misread, steps = random.Random(seed).random, 0

    def measure(check, flagged):
        nonlocal steps
        circuit, length, ancillas = circuits[check, flagged]
        simulator.do_circuit(circuit)
        steps, bits = steps + length + len(ancillas), []
        for qubit in ancillas:
            bits.append(simulator.measure(qubit) ^ (misread() < p))
            simulator.do_circuit(tick)
        return bits

    def logical_signs():
        peek = simulator.peek_observable_expectation
        error = tables[None].get(sum((peek(c) < 0) << k for k, c in enumerate(checks)), [])
        return [
            peek(logical) * (-1) ** sum(letter != axis for letter, _ in error)
            for logical, axis in zip(logicals, "XZ", strict=True)
        ]

    failures, signs = 0, [1, 1]
    for _ in range(passes):
        simulator.do_circuit(pause)
        steps += wait
        for check in CHECKS:
            bit, flag = measure(check, True)
            if bit or flag:
                syndrome = sum(measure(c, False)[0] << k for k, c in enumerate(CHECKS))
                for letter, qubit in tables[check if flag else None].get(syndrome, []):
                    getattr(simulator, letter.lower())(qubit)
                break
        else:
            # After a quiet pass no flag is pending, so the plain table is the right decoder.
            before, signs = signs, logical_signs()
            failures += signs != before
    return failures, steps
