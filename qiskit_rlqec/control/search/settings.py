"""The constants of the default learner and of policy iteration, each with its reason.

None depends on the scenario, and none is an option: they were chosen together, on the problems of
docs/results.md.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class _Settings:
    # Ranking.

    # Losses whose logarithms differ by less than this are equal: the rest may be rounding.
    tie: float = 1e-6
    # O_Q is at most (1 + R_Q) / 2, so a controller need not be decoded if that bound loses. This
    # factor on the loss allows for the last steps, in which the decoding replaces the controller.
    decoding_slack: float = 1.2

    # Which jobs run.

    # A job may cost this many nominal seconds, or this share of them if it is unlikely to gain:
    # beside a structured result, or on the true noise where its twirl is close.
    most_seconds: float = 100
    long_shot: float = 0.05
    # A network may cost so many times more if the problem has no twirl to learn on.
    only_hope: float = 4
    # Pulses are laid over this many of the best controllers, at the cost of so many runs of each.
    pulsed: int = 2
    pulse_trials: int = 30
    # So many large controllers are improved at length, side by side; their order is partly luck.
    improved: int = 2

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

    # A state must lower the loss by this share to be worth having.
    state_price: float = 3e-5
    # When controllers are ranked, further states are free: they are the long waits between checks.
    priced_states: int = 300
    # Stop when ``patience`` iterations together gain less than ``tolerance`` of the loss. Detours
    # are random, so one iteration without a gain says little.
    patience: int = 5
    tolerance: float = 5e-4
    # The patience of the last runs, on the best controllers alone, which can afford more.
    polish_patience: tuple[int, int] = (10, 3)
    # The evaluations spent on finding which of an iteration's changes are good.
    trials: int = 6
    # An iteration's detours take one of these shapes: the edges to start from, the most beliefs at
    # one depth, and the depth. Most gains are near, but a changed measurement needs a new future
    # for each outcome.
    detour_shapes: tuple[tuple[int, int, int], ...] = ((64, 64, 5), (16, 32, 12), (4, 20, 24))
    # The chance of a random action in a detour's first step, which must differ from the
    # controller's, and in its later ones, which must find the way back.
    detour_randomness: tuple[float, float] = (0.7, 0.05)

    # Policy evaluation.

    # Longer runs are judged by this many steps: by then a controller has settled.
    horizon: int = 400
    # R_Q at one moment depends on where in its cycle a controller happens to be, by more than most
    # improvements gain. So a search is judged on the mean belief over this last share of the run.
    window: float = 0.4
    # The mean loss of the three axes counts this much beside the worst, which alone has plateaus.
    other_axes: float = 0.02

    @staticmethod
    def round_length(num_qubits: int) -> int:
        """Gradient steps in a round: enough for the greedy policy to make checks."""
        return min(20 * round(1.8 * num_qubits**2), 160 * num_qubits - 60)


SETTINGS = _Settings()
