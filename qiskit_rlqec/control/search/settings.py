"""The constants of the default learner and of policy iteration, each with its reason.

None depends on the scenario, and none is an option: they were chosen together, on the problems of
docs/results.md.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class _Settings:
    # Which jobs run.

    # A job may cost this many nominal seconds, or this share of them if it is unlikely to gain:
    # beside a structured result, or on the true noise where its twirl is close.
    most_seconds: float = 100
    long_shot: float = 0.05
    # The same holds beside an encoder that would lose so many times more on the twirl.
    misleading: float = 2
    # A network may cost so many times more if the problem has no twirl to learn on.
    only_hope: float = 4
    # Pulses are laid over this many of the best controllers, at the cost of so many runs of each.
    pulsed: int = 2
    pulse_trials: int = 30
    # So many large controllers are improved at length, side by side; their order is partly luck.
    improved: int = 2
    # A code for a cycle is judged on a wait in which a qubit errs with this chance.
    cycle_wait: float = 0.03
    # A cycle is sought if a first guess of its loss is within this factor of the best known.
    cycle_promise: float = 1.5

    # Rounds of the value network.

    # A subproblem ends after this many rounds without a gain; one miss may be bad luck.
    misses: int = 2
    # It ends after this many rounds in any case (half as many on the dense engine).
    most_rounds: int = 6
    # A smaller fall of the cost, which is a logarithm, does not count as a gain.
    least_gain: float = 3e-3
    # A short horizon is the easiest to learn. The second discount looks further, in case something
    # pays only late.
    discounts: tuple[float, float] = (0.95, 0.985)
    # From its second round on, a subproblem that is this far behind the best is dropped.
    behind: float = 0.02
    # A controller is large if states x vector size x actions passes this. Policy iteration finds
    # only the nearest optimum, so a small one gets several starts. A large one gets one start, and
    # must gain ``least_large_gain`` for its subproblem to go on; less comes cheaper afterwards.
    large: int = 50_000
    least_large_gain: float = 5e-2
    # Each further start is traced at a temperature that is higher by this, so that it differs.
    start_temperature: float = 0.02
    # Two starts, or two networks, whose costs differ by less have found the same optimum.
    agreement: float = 1e-3
    # Tracing stops adding states here. Policy iteration then drops most of them.
    traced_states: int = 400

    # Each choice of actions for the slots that may not adapt costs a network; more are sampled.
    most_schedules: int = 12

    # The value network.

    # Beliefs in one gradient step. Each costs a look-ahead over all actions and outcomes.
    walkers: int = 128
    # The width of both hidden layers. The look-ahead's time grows with its square.
    hidden: int = 96
    # Adam's rate at the start of a round. It falls to zero, so that the greedy policy settles.
    learning_rate: float = 5e-3
    # The targets move, so Adam must forget quickly.
    betas: tuple[float, float] = (0.8, 0.95)
    # Each walker has its own temperature in this range. Warm ones drift among actions of nearly
    # equal cost, which is how a parity check is found: its gates neither gain nor lose.
    temperatures: tuple[float, float] = (0.006, 0.2)
    # The chance of a random action, which reaches beliefs that the network wrongly thinks poor.
    random_actions: float = 0.1
    # The chance that a walker goes back to the start, so that encoding is not forgotten.
    restarts: float = 0.01
    # In units of the idle qubit's loss in one step. Smaller losses are not worth telling apart.
    smallest_cost: float = 1e-5

    # Its features.

    # The most Pauli errors that the network sees; they set the size of its first layer.
    most_patterns: int = 320
    # Errors far less likely than one step's worth look alike, and the logarithms of the others span
    # this range. With a finer floor or a smaller range, the network often encodes and only waits.
    error_floor: float = 0.05
    feature_range: float = 8.0
    # The random walks that show which features vary; long enough to entangle every qubit.
    survey_walkers: int = 32
    survey_steps: int = 40

    # Policy iteration.

    # Stop when ``patience`` iterations together gain less than ``tolerance`` of the loss. Walks
    # are random, so one iteration without a gain says little.
    patience: int = 5
    tolerance: float = 5e-4
    # The patience of the last runs, on the best controllers alone, which can afford more.
    polish_patience: tuple[int, int] = (10, 3)
    # The evaluations spent on finding which of an iteration's changes are good, and how many of
    # them may go to single changes of much used edges.
    trials: int = 6
    lone_trials: int = 3
    # Walks start on edges by this power of their chances: most of the loss is behind rare ones.
    root_exponent: float = 0.4
    # A new state that gains less than this share of the loss over an old one is rounding.
    least_backup: float = 3e-7

    @staticmethod
    def round_length(num_qubits: int) -> int:
        """Gradient steps in a round: enough for the greedy policy to make checks."""
        return min(20 * round(1.8 * num_qubits**2), 160 * num_qubits - 60)


@dataclass(frozen=True)
class Grain:
    """What policy iteration does differently over single actions and over macro-actions.

    Attributes:
        price: A step of a state must lower the loss by this share to be worth having.
        optimism: New states are tried at this share of their price; later edges will use them too.
        busy_edge: An edge is much used if it has this share of the heaviest one's weight.
        walks: An iteration's walks take one of these shapes: the edges to start from, the most
            beliefs at one depth, and the depth.
        outcome_exponent: Walks follow outcomes by this power of their chances.
        guides: For a walk's first step, which must be new, and for its later ones, which must find
            the way back: how often it takes the adviser's action, the controller's own, a random
            one, and a random one that measures nothing.
        shortlist: Beside the waits and the controller's own action, a backup tries so many that
            the adviser likes best and so many at random. If None, it tries all.
    """

    price: float
    optimism: float
    busy_edge: float
    walks: tuple[tuple[int, int, int], ...]
    outcome_exponent: float
    guides: tuple[tuple[float, ...], tuple[float, ...]]
    shortlist: tuple[int, int] | None


SETTINGS = _Settings()
SINGLE_ACTIONS = Grain(
    price=3e-5,
    optimism=0.5,
    busy_edge=1,
    # Most gains are near, but a changed measurement needs a new future for each outcome.
    walks=((64, 64, 5), (16, 32, 12), (4, 20, 24)),
    outcome_exponent=1,
    guides=((0.3, 0, 0.7, 0), (0.95, 0, 0.05, 0)),
    shortlist=None,
)
MACRO_ACTIONS = Grain(
    price=4e-6,
    optimism=0.7,
    busy_edge=0.05,
    # Enough checks to read every stabiliser, and to repeat some.
    walks=((40, 40, 6), (40, 40, 9), (40, 40, 12)),
    outcome_exponent=0.6,
    guides=((0.4, 0.1, 0.35, 0.15), (0.6, 0.28, 0.07, 0.05)),
    shortlist=(5, 2),
)
