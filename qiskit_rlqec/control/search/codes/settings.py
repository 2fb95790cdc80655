"""The constants of the search for codes and their checks, each with its reason."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class _Settings:
    # The search is used if the second commonest kind of Pauli error has this share, or if a step
    # with a two-qubit gate has so many times the faults of an idle one.
    rare_error: float = 0.02
    dear_gate: float = 4

    # Codes.

    # The most qubits in a code that is searched for. A larger one can be given as a start.
    most_qubits: int = 7
    # The beam's width, and the components that one of its steps may work through (about 0.5 s).
    # An encoder's first gates gain nothing, so a narrow beam drops the good ones.
    beam: int = 3000
    beam_work: float = 4e7
    # A code that will be checked is judged on a wait in which a qubit errs with this chance, and
    # one that will only wait on at most the second: after longer, nothing tells codes apart.
    checked_wait: float = 5e-3
    unchecked_wait: float = 0.05
    # A code that loses this many times as much as the best is not worth planning for.
    poor_code: float = 2.0

    # Moves.

    # The lightest stabilisers that are compiled, and how many of the cheapest become moves.
    surveyed: int = 64
    stabilizers: int = 15
    # Random orders of each check's gates. The order decides what a fault of the ancilla becomes.
    orders: int = 2
    # In units of the wait that brings as many faults as a check. With perfect gates that is none,
    # and the unit is ``shortest_unit`` steps. A wait takes a state for each step.
    waits: tuple[float, ...] = (0.4, 0.8, 1.5, 2.5, 4, 7)
    shortest_unit: float = 2
    longest_wait: int = 2000

    # Policy evaluation.

    # The mean length of a run, at most, in units of a qubit's lifetime.
    horizon: float = 0.1
    # The axes' losses are averaged with this power. R_Q takes the worst, which alone has plateaus.
    worst_axis_power: float = 3

    # Walks.

    walks: int = 40
    # Enough moves to read every stabiliser, and to repeat some.
    walk_lengths: tuple[int, int] = (6, 12)
    # Edges and outcomes are drawn by these powers of their chances: most loss is on rare ones.
    root_exponent: float = 0.4
    outcome_exponent: float = 0.6
    # How often a walk takes the check that leaves the least entropy, the graph's own move, a
    # random move and a random wait. Entropy finds the first cycle; a first move must be new.
    first_guides: tuple[float, ...] = (0.4, 0.1, 0.35, 0.15)
    guides: tuple[float, ...] = (0.6, 0.28, 0.07, 0.05)
    # A backup tries the waits, the graph's move, and so many by entropy and at random.
    best_moves: int = 8
    random_moves: int = 4
    # A new node that gains less than this over an old one is rounding.
    least_backup: float = 1e-7

    # Policy iteration.

    # A state of the final controller must lower the loss by this share. The price starts so many
    # times higher, and falls over so many iterations.
    state_price: float = 4e-6
    first_price: float = 20
    annealing: int = 100
    # New nodes are tried at this share of their price, since later edges will use them too.
    optimism: float = 0.7
    # Iterations with a short horizon, before there is a cycle.
    early_iterations: int = 10
    # An edge is common if it has this share of the heaviest one's weight. An iteration spends
    # ``trials`` evaluations, of which at most ``common_trials`` on single changes to such edges.
    common_edge: float = 0.05
    common_trials: int = 3
    trials: int = 7
    # Stop when ``patience`` iterations together lower the cost by less than ``tolerance``.
    patience: int = 40
    tolerance: float = 4e-3
    # An iteration's time grows with the syndromes: at most so many, or the work divided by those.
    most_iterations: int = 500
    most_work: int = 30_000
    # The cycle is settled early and by chance. So a code of few qubits gets several starts, and
    # after each of these numbers of iterations those that are so far behind the best are dropped.
    starts: int = 3
    restarted_qubits: int = 5
    screenings: tuple[tuple[int, float], ...] = ((25, 0.3), (45, 0.06), (70, 0.0))
    # In a run of up to so many steps, stopping after each of the last few checks is tried. It takes
    # a state for each step, and in a longer run saves too little.
    short_run: int = 1000
    stops: int = 10
    # The numbers in the vectors of all the final controller's states (300 MB).
    most_numbers: int = 40_000_000


SETTINGS = _Settings()
