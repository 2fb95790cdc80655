"""Follow every branch of a dynamic circuit with density matrices: what Aer samples, summed."""

import operator

import numpy as np
from qiskit.circuit import CASE_DEFAULT, Clbit
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator, random_unitary
from random_problems import random_controller

from qiskit_rlqec.control.controller import Program
from qiskit_rlqec.validation.noisy import add_noise

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
OPERATORS = {
    expr.Binary.Op.LOGIC_AND: operator.and_,
    expr.Binary.Op.LOGIC_OR: operator.or_,
    expr.Binary.Op.BIT_XOR: operator.xor,
    expr.Binary.Op.EQUAL: operator.eq,
    expr.Binary.Op.NOT_EQUAL: operator.ne,
    expr.Binary.Op.LESS: operator.lt,
}


def random_program(problem, seed, steps, ending_steps, states=6):
    """A random controller, ending, hand-over and rotations."""
    rng = np.random.default_rng([seed, 1])
    rotations = np.array([random_unitary(2, seed=rng).data for _ in range(4)])
    controller = random_controller(problem, seed, states)
    ending = random_controller(problem, seed + 1000, 4)
    return Program(steps, controller, ending_steps, ending, rng.integers(4, size=states), rotations)


def instructions(circuit, depth=0):
    """Every instruction, with the number of blocks around it."""
    for item in circuit.data:
        yield item, depth
        for block in item.operation.blocks if item.is_control_flow() else ():
            yield from instructions(block, depth + 1)


def trace(circuit, outcomes):
    """The quantum instructions of the one run whose measurements give ``outcomes``."""
    bits, results = dict.fromkeys(circuit.clbits, 0), iter(outcomes)

    def run(block):
        for item in block.data:
            operation = item.operation
            if item.name == "while_loop":
                while evaluate(operation.condition, bits.get):
                    yield from run(operation.blocks[0])
            elif item.name == "if_else":
                taken = operation.params[1 - evaluate(operation.condition, bits.get)]
                yield from () if taken is None else run(taken)
            elif item.name == "switch_case":
                taken = operation.cases().get(evaluate(operation.target, bits.get))
                yield from () if taken is None else run(taken)
            elif item.name == "store":
                value = evaluate(operation.rvalue, bits.get)
                bits.update({b: value >> k & 1 for k, b in enumerate(bits_of(operation.lvalue))})
            else:
                bits.update({bit: int(next(results)) for bit in item.clbits})
                yield item

    return run(circuit)


def evaluate(node, value_of):
    if isinstance(node, expr.Value):
        return int(node.value)
    if isinstance(node, expr.Var):
        return sum(value_of(bit) << k for k, bit in enumerate(bits_of(node)))
    if isinstance(node, expr.Unary):
        assert node.op is expr.Unary.Op.LOGIC_NOT
        return int(not evaluate(node.operand, value_of))
    return int(OPERATORS[node.op](evaluate(node.left, value_of), evaluate(node.right, value_of)))


def bits_of(variable):
    return [variable.var] if isinstance(variable.var, Clbit) else list(variable.var)


class ExactRun:
    """An exported circuit under its problem's noise, with the clbits starting at ``clbits``.

    A branch is the clbits as one integer and the ticks so far; it holds the images of I, X, Y, Z.

    Attributes:
        channel: (4, 4) the Pauli transfer matrix of the runs whose herald is 0.
        bloch_map: Its last three rows.
        ticks: The numbers of ticks that the branches passed.
        relay_excitation: The chance that the relay qubit, if there is one, ends in 1.
    """

    def __init__(self, problem, circuit, clbits=0):
        self.problem, self.circuit = problem, add_noise(problem, circuit)
        self.identity = Operator(np.eye(2**circuit.num_qubits))
        self.index = {bit: k for k, bit in enumerate(self.circuit.clbits)}
        data = [problem.data_qubit]
        others = np.arange(2**circuit.num_qubits) & ~(1 << data[0]) == 0
        paulis = np.array([self.embed(pauli, data) for pauli in PAULIS])
        start = {(clbits % 2**circuit.num_clbits, 0): paulis * others / 2}
        branches = self.run(self.circuit, start)
        herald = sum(1 << self.index[b] for r in circuit.cregs if r.name == "herald" for b in r)
        total = sum(rho * (not word & herald) for (word, _), rho in branches.items())
        self.channel = np.einsum("iab,jba->ij", paulis, total).real
        self.bloch_map = self.channel[1:]
        self.ticks = {ticks for _, ticks in branches}
        self.relay_excitation = total[0].diagonal()[2**problem.num_qubits :].real.sum()

    def embed(self, matrix, qubits):
        return self.identity.compose(Operator(np.asarray(matrix)), qubits).data

    def value(self, node, key):
        return evaluate(node, lambda bit: key[0] >> self.index[bit] & 1)

    def written(self, key, bits, value):
        word, ticks = key
        for k, bit in enumerate(bits):
            word = word & ~(1 << self.index[bit]) | (value >> k & 1) << self.index[bit]
        return word, ticks

    def run(self, block, branches):
        for item in block.data if branches else ():
            merged = {}
            for key, rho in self.apply(item, branches):
                merged[key] = merged.get(key, 0) + rho
            branches = merged
        return branches

    def split(self, node, branches, values):
        inside = {key: rho for key, rho in branches.items() if self.value(node, key) in values}
        return inside, {key: rho for key, rho in branches.items() if key not in inside}

    def apply(self, item, branches):
        operation = item.operation
        qubits = [self.circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name == "if_else":
            parts = self.split(operation.condition, branches, [1])
            for block, part in zip(operation.params, parts, strict=True):
                yield from (part if block is None else self.run(block, part)).items()
        elif item.name == "switch_case":
            for values, block in operation.cases_specifier():
                taken, branches = self.split(operation.target, branches, values)
                if CASE_DEFAULT in values:
                    taken, branches = taken | branches, {}
                yield from self.run(block, taken).items()
            yield from branches.items()
        elif item.name == "while_loop":
            while branches:
                going, done = self.split(operation.condition, branches, [1])
                yield from done.items()
                branches = self.run(operation.blocks[0], going)
        elif item.name == "store":
            for key, rho in branches.items():
                value = self.value(operation.rvalue, key)
                yield self.written(key, bits_of(operation.lvalue), value), rho
        elif item.name == "barrier":
            for (word, ticks), rho in branches.items():
                yield (word, ticks + (item.label == "tick")), rho
        elif item.name == "measure":
            errors = [*self.problem.circuit_readout_error, (0, 0)][qubits[0]]
            for bit, error in enumerate(errors):
                keep = self.embed(np.diag([1 - bit, bit]), qubits)
                for key, rho in branches.items():
                    yield self.written(key, item.clbits, bit), (1 - error) * keep @ rho @ keep
                    yield self.written(key, item.clbits, 1 - bit), error * keep @ rho @ keep
        else:
            matrices = {"kraus": operation.params, "reset": [[[1, 0], [0, 0]], [[0, 1], [0, 0]]]}
            kraus = matrices.get(item.name) or [Operator(operation).data]
            kraus = [self.embed(matrix, qubits) for matrix in kraus]
            for key, rho in branches.items():
                yield key, sum(k @ rho @ k.conj().T for k in kraus)
