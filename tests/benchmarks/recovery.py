"""How much of what a code saved its recovery keeps, and how long it takes."""

import sys
import time
from pathlib import Path

from qiskit_rlqec import Problem, Slot, baselines, monitoring, scenarios
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.recovery.reencoding import search_reencoding
from qiskit_rlqec.control.scoring.exact import score

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from depolarizing_problem import depolarizing_problem
from flag_controller import ENCODER
from random_problems import scripted_controller

LEUNG = ["H 2", "CX 2→0", "CX 0→1", "CX 2→3"]


def cases():
    problem = scenarios.bit_flip()
    yield "repetition code", problem, baselines.repetition(problem).timed
    for count in (4, 6):
        problem = scenarios.decay(count)
        yield f"Leung's code, {count} qubits", problem, scripted_controller(problem, LEUNG)
    problem = scenarios.decay(steps=2000)
    renewed = filter(None, search_reencoding(problem, scripted_controller(problem, LEUNG)))
    yield "Leung's code renewed, 2,000 steps", problem, next(renewed)
    one = depolarizing_problem(6, 1e-5)
    for slots in (1, 2):
        problem = Problem(one.noise, slots=[Slot(one.actions[1:])] * slots)
        yield f"five-qubit code, slots: {slots}", problem, scripted_controller(problem, ENCODER)
    problem = scenarios.circuit_noise()
    yield (
        "five-qubit code, flagged",
        problem,
        baselines.five_qubit(problem, flagged=True, wait=512).timed,
    )


if __name__ == "__main__":
    print("| controller | (1 + R_Q) / 2 | O_Q | steps of the ending | CPU seconds |")
    with monitoring.shown(False):
        for name, problem, controller in cases():
            began = time.process_time()
            program = recover(problem, controller)
            seconds, result = time.process_time() - began, score(problem, program)
            perfect = (1 + result.recoverable_information) / 2
            cells = name, f"{perfect:.5f}", f"{result.overlap:.5f}", program.ending_steps
            print("|", *(f"{cell} |" for cell in cells), f"{seconds:.1f} |", flush=True)
