"""The default learner: fit a value network, trace it into a controller, improve that, repeat.

A round fits the network with a falling learning rate, and then turns it into controllers, which
are improved and scored exactly. The best is kept. A track ends when its rounds stop gaining. On
the Clifford engine, a beam search over gates gives one more controller to start from.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import asdict, dataclass

import numpy as np
import torch

from ...control.controller import Controller, idle_controller
from ...control.scoring import exact as scoring
from ...control.scoring.transfer_map import NeedsDenseEngine, TransferMap, unfold
from ...control.search.encoder_search import search_encoder
from ...control.search.policy_iteration import PolicyIteration, tidied
from ...control.search.settings import SETTINGS
from ...control.search.waits import openings
from ...control.tracing import trace
from ...problem.limits import MAX_DENSE_QUBITS, MAX_STATES
from ...problem.problem import IDLE, Problem
from ...simulation.choice import exact_engine
from ...simulation.engine import Maps
from ..learner import Learner
from ..progress import Progress
from .network import ValueNetwork
from .subproblems import subproblems

_PIECE = 10


@dataclass
class _Position:
    """Where the run stands. ``step`` counts the gradient steps of this round of ``track``."""

    track: int = 0
    step: int = 0
    iteration: int = 0
    best_track: int = 0
    polished: int = 0


class ValueIteration(Learner):
    """See the module's description. The arguments are those of ``train_policy``."""

    def __init__(
        self, problem: Problem, *, seed: int, device: str = "cpu", max_states: int | None = None
    ) -> None:
        self.problem, self.max_states = problem, max_states or MAX_STATES
        self.rng, self.exact = np.random.default_rng(seed), exact_engine(problem)
        self.networks = [
            ValueNetwork(engine, allowed, self.rng, torch.device(device))
            for engine, allowed in subproblems(self.exact, self.rng)
        ]
        self.position = _Position()
        # For each track: rounds done, rounds since it last gained, and its lowest cost.
        self.rounds, self.stalls = np.zeros((2, len(self.networks)), dtype=np.int64)
        self.costs = np.full(len(self.networks), np.inf)
        self.controller = idle_controller(problem)
        self._idle = self._information = scoring.recoverable_information(problem, self.controller)
        self._network_gain: float | None = None
        self._improver: PolicyIteration | None = None
        self._searching = self._polishing = False
        self._work = self._run()
        self.done = False

    def advance(self) -> None:
        self.done = next(self._work, True) is True

    @property
    def resumable(self) -> bool:
        return self._improver is None and not self._searching

    def _run(self) -> Iterator[None]:
        at = self.position
        while self._information < 1 - scoring.NO_LOSS and (live := self._live_tracks()).any():
            at.track = int(np.flatnonzero(np.tile(live, 2)[at.track :])[0] + at.track) % len(live)
            network = self.networks[at.track]
            if self.rounds[at.track] == at.step == 0:
                yield from self._search_encoders(network)
            length = SETTINGS.round_lengths[self.problem.num_qubits - 1] // _slowness(network)
            network.discount = SETTINGS.discounts[min(self.stalls[at.track], 1)]
            while at.step < length:
                network.fit(1 - at.step / length)
                at.step, at.iteration = at.step + 1, at.iteration + 1
                if at.step % _PIECE == 0 or network.engine.size > 256:
                    yield
            cost, large = yield from self._improve_traces(network)
            gained = cost < self.costs[at.track] - (
                SETTINGS.least_large_gain if large else SETTINGS.least_gain
            )
            self.stalls[at.track] = 0 if gained else self.stalls[at.track] + 1 + large
            self.costs[at.track] = min(cost, self.costs[at.track])
            self.rounds[at.track] += 1
            at.track, at.step = at.track + 1, 0
            yield
        if not at.polished and 1 - self._information > scoring.NO_LOSS:
            yield from self._polish()
        at.polished = 1

    def _live_tracks(self) -> np.ndarray:
        behind = (self.rounds >= 2) & (self.costs > self.costs.min() + SETTINGS.behind)
        # Tracks that tie, as all do when nothing helps, need not all be followed to the end.
        behind |= (self.stalls >= 1) & (np.arange(len(self.costs)) != self.costs.argmin())
        most = [SETTINGS.most_rounds // _slowness(network) for network in self.networks]
        return (self.stalls < SETTINGS.stalls) & (self.rounds < most) & ~behind

    def _search_encoders(self, network: ValueNetwork) -> Iterator[None]:
        engine, fixed = network.engine, [not slot.adaptive for slot in self.problem.slots]
        # The search ends in waiting, which a slot that always acts does not allow.
        if engine.is_universal or not network.allowed[fixed, IDLE].all():
            return
        self._searching = True
        controller = yield from search_encoder(engine, network.allowed, self.rng)
        self._keep_if_best(controller, self._score(controller))
        transfer = unfold(engine, controller)[0]
        self._improver = PolicyIteration(transfer, self.rng, max_states=self.max_states)
        yield from self._improver.rounds(progress=SETTINGS.least_gain)
        self._offer(self._improver.transfer)
        self._improver, self._searching = None, False

    def _improve_traces(self, network: ValueNetwork) -> Generator[None, None, tuple[float, bool]]:
        """Turn the network into improved controllers; returns their lowest cost, and if large."""
        lowest = math.inf
        for start in range(self.problem.num_qubits):
            transfer = self._trace(network, temperature=SETTINGS.start_temperature * start)
            if start == 0 and self._can_score(transfer):
                information = self._score(transfer.controller)
                self._network_gain = scoring.lifetime_gain(information, self._idle)
                lowest = self._keep_if_best(transfer.controller, information)
                lowest = min(lowest, self._offer_openings(transfer.controller))
            improver = self._improver = PolicyIteration(
                transfer, self.rng, adviser=network.actions, max_states=self.max_states
            )
            yield from improver.rounds(progress=SETTINGS.least_gain)
            lowest = min(lowest, self._offer(improver.transfer))
            if large := _is_large(improver):
                break
        self._improver = None
        return lowest, large

    def _polish(self) -> Iterator[None]:
        """Improve the best controller for longer, and on the true noise."""
        try:
            transfer = unfold(self.exact, self.controller)[0]
        except NeedsDenseEngine:
            return
        self._polishing = True
        twirled = self.networks[self.position.best_track].engine is not self.exact
        for smooth, patience in [(True, 2 * SETTINGS.patience), (False, 3)]:
            self._improver = PolicyIteration(
                transfer, self.rng, max_states=self.max_states, smooth=smooth
            )
            brief = twirled or _is_large(self._improver)
            yield from self._improver.rounds(*(2, SETTINGS.least_gain) if brief else (patience,))
            transfer = self._improver.transfer
            self._offer(transfer)
        self._offer_openings(self.controller)
        self._improver = None

    def _trace(
        self, network: ValueNetwork, temperature: float = 0.0, states: int = SETTINGS.traced_states
    ) -> TransferMap:
        def rule(maps: Maps, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return network.actions(maps, temperature), memory

        return trace(network.engine, rule, max_states=states)

    def _can_score(self, transfer: TransferMap) -> bool:
        """A fixed slot can measure the state away, and only the dense engine follows that."""
        small = self.problem.num_qubits <= MAX_DENSE_QUBITS
        return small or not transfer.engine.is_lost(transfer.sectors).any()

    def _score(self, controller: Controller) -> float:
        return scoring.recoverable_information(self.problem, controller)

    def _cost(self, information: float, controller: Controller) -> float:
        loss = -math.log(max(information, 1e-300)) + scoring.NO_LOSS
        return math.log(loss) + SETTINGS.state_price * controller.num_states

    def _offer(self, transfer: TransferMap) -> float:
        """Keep the controller if it is the best so far on the true problem; returns its cost."""
        if not self._can_score(transfer):
            return math.inf
        controller = tidied(transfer).controller
        return self._keep_if_best(controller, self._score(controller))

    def _offer_openings(self, controller: Controller) -> float:
        """These win a tie: waiting is better than measurements that change nothing."""
        found = openings(self.problem, controller)
        return min((self._keep_if_best(c, self._score(c), 1e-9) for c in found), default=math.inf)

    def _keep_if_best(self, controller: Controller, information: float, lead: float = 0) -> float:
        if controller.num_states > self.max_states:
            return math.inf
        cost = self._cost(information, controller)
        if cost - lead < self._cost(self._information, self.controller):
            self.controller, self._information = controller, information
            if not self._polishing:
                self.position.best_track = self.position.track
        return cost

    def wrap_up(self) -> None:
        improver = self._improver
        if improver is None and self.position.step > 0:
            transfer = self._trace(self.networks[self.position.track], states=100)
            improver = PolicyIteration(transfer, self.rng, max_states=self.max_states)
        if improver is not None:
            for _ in improver.shrink():
                pass
            self._offer(improver.transfer)

    def progress(self, seconds: float) -> Progress:
        return Progress(
            stage="network" if self.resumable else "controller",
            iteration=self.position.iteration,
            seconds=seconds,
            lifetime_gain=scoring.lifetime_gain(self._information, self._idle),
            num_states=self.controller.num_states,
            estimated_gain=self._network_gain,
        )

    def weights(self) -> dict[str, np.ndarray]:
        return _prefixed("value", self.networks[self.position.best_track].weights())

    def state(self) -> dict[str, np.ndarray]:
        generator = self.rng.bit_generator.state
        words = [*divmod(generator["state"]["state"], 2**64), generator["has_uint32"]]
        state = {
            "random": np.array([*words, generator["uinteger"]], dtype=np.uint64),
            "rounds": self.rounds.copy(),
            "stalls": self.stalls.copy(),
            "costs": self.costs.copy(),
        }
        state |= _prefixed("position", asdict(self.position))
        state |= _prefixed("controller", asdict(self.controller))
        for track, network in enumerate(self.networks):
            state |= _prefixed(f"track{track}", network.state())
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        high, low, buffered, buffer = state["random"].tolist()
        generator = dict(self.rng.bit_generator.state, has_uint32=buffered, uinteger=buffer)
        generator["state"] = dict(generator["state"], state=high << 64 | low)  # type: ignore[call-overload]
        self.rng.bit_generator.state = generator
        self.rounds[:], self.stalls[:] = state["rounds"], state["stalls"]
        self.costs[:] = state["costs"]
        self.position = _Position(**{k: int(v) for k, v in _group("position", state).items()})
        self.controller = Controller.build(**_group("controller", state))
        self.controller.check(self.problem)
        self._information = self._score(self.controller)
        for track, network in enumerate(self.networks):
            network.restore(_group(f"track{track}", state))


def _is_large(improver: PolicyIteration) -> bool:
    actions = improver.allowed.sum(axis=1).mean()
    return bool(len(improver.transfer.sectors) * improver.engine.size * actions > SETTINGS.large)


def _slowness(network: ValueNetwork) -> int:
    return 2 if network.engine.is_universal else 1


def _prefixed(group: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{group}/{name}": np.asarray(array) for name, array in arrays.items()}


def _group(group: str, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    start = f"{group}/"
    return {key.removeprefix(start): array for key, array in state.items() if key.startswith(start)}
