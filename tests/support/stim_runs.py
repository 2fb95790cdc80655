"""A controller, step by step on Stim's tableau simulator."""

import stim
from textbook_codes import stim_circuit

from qiskit_rlqec.problem import paulis


def string(packed):
    letters = dict(map(reversed, paulis.unpack(packed)))
    return stim.PauliString("".join(letters.get(qubit, "I") for qubit in range(12)))


class StimRun:
    """A controller on Stim, with the data qubit entangled with a reference."""

    def __init__(self, policy, seed=0):
        self.problem, self.controller, self.state = policy.problem, policy.controller, 0
        self.circuits = {
            k: stim_circuit(self.problem, [k]) for k in set(self.controller.actions.tolist())
        }
        self.simulator = stim.TableauSimulator(seed=seed)
        self.simulator.h(12)
        self.simulator.cx(12, self.problem.data_qubit)

    @property
    def action(self):
        return self.problem.actions[self.controller.actions[self.state]]

    def step(self, fault=0, misread=False):
        self.simulator.do(self.circuits[self.controller.actions[self.state]])
        outcome = 0
        if self.action.measured_qubits:
            outcome = int(self.simulator.current_measurement_record()[-1] ^ misread)
        if correction := self.controller.paulis[self.state, outcome] ^ fault:
            self.simulator.do(string(correction))
        self.state = self.controller.successors[self.state, outcome]

    def encode(self):
        """Go on to the first step of the wait."""
        while self.action.qubits:
            self.step()

    def cycle(self):
        """Go on until the same state comes back; return the actions on the way."""
        start, taken = self.state, []
        while not taken or self.state != start:
            taken.append(self.action)
            self.step()
        return taken
