"""The stabilisers of some well-known codes, and a problem's ideal actions as a Stim circuit."""

import stim

FIVE = ["XZZXI", "IXZZX", "XIXZZ", "ZXIXZ"]
STEANE = [row.replace("P", p) for p in "XZ" for row in ("IIIPPPP", "IPPIIPP", "PIPIPIP")]
# The rotated surface code of distance 3, row by row.
SURFACE = [
    *("XXIXXIIII", "IIIIXXIXX", "IXXIIIIII", "IIIIIIXXI"),
    *("IZZIZZIII", "IIIZZIZZI", "ZIIZIIIII", "IIIIIZIIZ"),
]
_GATES = {"measure": "M", "reset": "R", "sx": "SQRT_X"}


def stim_circuit(problem, actions):
    circuit = stim.Circuit()
    for instruction, qubits in (op for k in actions for op in problem.actions[k].operations):
        if instruction.name == "ecr":
            first, second = qubits
            circuit += stim.Circuit(f"S {first}\nSQRT_X {second}\nCX {first} {second}\nX {first}")
        else:
            circuit.append(_GATES.get(instruction.name, instruction.name.upper()), qubits)
    return circuit
