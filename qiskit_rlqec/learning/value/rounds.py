"""The rounds of the value networks, and the choice of which networks get another."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import dropwhile

import numpy as np

from ...control.scoring.transfer_map import TransferMap
from ...control.search.belief_expansion import Adviser
from ...control.search.policy_iteration import PolicyIteration
from ...control.search.settings import SETTINGS
from ...control.tracing import trace
from ...simulation.engine import Engine, Maps
from .. import states
from ..states import State
from .jobs import Context, ImprovingJob, is_large
from .network import ValueNetwork
from .subproblems import Subproblem

# Gradient steps in one piece of work, if the vectors are short.
_PIECE = 10


@dataclass
class _Position:
    """Where a network stands. All but ``iterations`` start again in each round."""

    iterations: int = 0
    discount: float = SETTINGS.discounts[0]
    step: int = 0
    starts: int = 0  # the controllers that have been traced and improved
    lowest: float = math.inf  # their lowest cost
    large: bool = False
    own_gain: float = math.nan  # that of the traced controller, before policy iteration


class NetworkRound(ImprovingJob):
    """Fit a network with a falling learning rate; then trace controllers, and improve them."""

    def __init__(self, context: Context, name: str, subproblem: Subproblem) -> None:
        super().__init__(context, name, subproblem.engine)
        self.allowed, self.at = subproblem.allowed, _Position()
        qubits = self.engine.problem.num_qubits
        self._length = SETTINGS.round_lengths[qubits - 1] // _slowness(self.engine)

    @cached_property
    def network(self) -> ValueNetwork:
        """Built on first use, which takes a survey of the problem."""
        return ValueNetwork(self.engine, self.allowed, self.rng, self.context.device)

    @property
    def activity(self) -> str:  # type: ignore[override]
        return "controller" if self._improver or self.at.starts else "network"

    def again(self, discount: float) -> None:
        """Begin another round with the same network."""
        self.at = _Position(self.at.iterations, discount, own_gain=self.at.own_gain)
        self.best, self.done = None, False

    def advance(self) -> None:
        at, network = self.at, self.network
        network.discount = at.discount
        if at.step < self._length:
            for _ in range(min(_PIECE if self.engine.size <= 256 else 1, self._length - at.step)):
                network.fit(1 - at.step / self._length)
                at.step, at.iterations = at.step + 1, at.iterations + 1
        elif self._improver is None:
            transfer = self._trace(SETTINGS.start_temperature * at.starts, SETTINGS.traced_states)
            self._begin(transfer)
            if at.starts == 0 and self._can_score(transfer):
                at.own_gain = self.objective.gain(self._offer(transfer.controller))
                self._offer_openings(transfer.controller)
        elif not self._improver.converged:
            self._improver.advance(SETTINGS.patience, SETTINGS.least_gain)
        else:
            self._end_start(self._improver)

    def wrap_up(self) -> None:
        if self._improver is None and self.at.step and not self.at.starts:
            self._begin(self._trace(0.0, SETTINGS.traced_states // 4))
        super().wrap_up()

    def state(self) -> State:
        network = self.network.state() if self.at.iterations else {}
        own = states.prefixed("network", network) | states.prefixed("at", asdict(self.at))
        return super().state() | own

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.at = _Position(**{k: v.item() for k, v in states.group("at", state).items()})
        if self.at.iterations:
            self.network.restore(states.group("network", state))
        # Last, since building the network draws from the generator.
        super().restore(state)

    def _adviser(self) -> Adviser:
        return self.network.actions

    def _trace(self, temperature: float, max_states: int) -> TransferMap:
        def rule(maps: Maps, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.network.actions(maps, temperature), memory

        return trace(self.engine, rule, max_states=max_states)

    def _end_start(self, improver: PolicyIteration) -> None:
        at, found = self.at, self._offer_transfer(improver.transfer)
        cost = math.inf if found is None else found.cost
        agrees = abs(cost - at.lowest) < SETTINGS.agreement
        at.starts, at.lowest = at.starts + 1, min(cost, at.lowest)
        at.large = is_large(self.engine, improver.allowed, len(improver.transfer.sectors))
        self._improver = None
        self.done = at.large or agrees or at.starts == self.engine.problem.num_qubits


class Rounds:
    """The networks of all the subproblems, and how each subproblem has fared.

    Each subproblem has one network. A lone subproblem has two, which check each other: if both
    reach the same new optimum in their first round, more rounds are unlikely to find a better one.

    Attributes:
        running: The networks that take part in the present round.
    """

    def __init__(self, context: Context, subproblems: Sequence[Subproblem]) -> None:
        self._owners = [0, 0] if len(subproblems) == 1 else list(range(len(subproblems)))
        contexts = [context.on(subproblem.engine) for subproblem in subproblems]
        self._drafts = np.array([context.drafts for context in contexts], dtype=bool)
        self._networks = [
            NetworkRound(contexts[owner], f"network {k}", subproblems[owner])
            for k, owner in enumerate(self._owners)
        ]
        self.running = list(self._networks)
        self._most = np.array([SETTINGS.most_rounds // _slowness(s.engine) for s in subproblems])
        # For each subproblem: rounds done, rounds since it last gained, and its lowest cost.
        self._rounds, self._stalls = np.zeros((2, len(subproblems)), dtype=np.int64)
        self._costs = np.full(len(subproblems), np.inf)

    @property
    def iterations(self) -> int:
        """The gradient steps so far, less any that a helper has taken ahead of their turn."""
        ahead = list(dropwhile(lambda network: network.done, self.running))[1:]
        return sum(n.at.iterations for n in self._networks) - sum(n.at.step for n in ahead)

    def plan_next(self, known: float) -> None:
        """Take stock of a finished round, and begin the next for the networks that deserve one.

        ``known`` is the lowest cost from before this round.
        """
        teams: dict[int, list[NetworkRound]] = {}
        for network in sorted(self.running, key=lambda network: network.cost):
            teams.setdefault(self._owners[self._networks.index(network)], []).append(network)
        for owner, team in teams.items():
            self._record(owner, team, known)
        # Costs with and without the slow noise cannot be compared.
        rivals = np.where(self._drafts == self._drafts[:, None], self._costs, np.inf)
        behind = (self._rounds >= 2) & (self._costs > rivals.min(axis=1) + SETTINGS.behind)
        # Subproblems that tie, as all do when nothing helps, need not all be followed to the end.
        behind |= (self._stalls >= 1) & (np.arange(len(behind)) != rivals.argmin(axis=1))
        left = np.minimum(SETTINGS.stalls - self._stalls, self._most - self._rounds) * ~behind
        chosen = []
        for owner, team in teams.items():
            for place, network in enumerate(team[: max(left[owner], 0)]):
                network.again(SETTINGS.discounts[bool(place or self._stalls[owner])])
                chosen.append(network)
        self.running = [network for network in self._networks if network in chosen]

    def state(self) -> State:
        """All but the state of the running networks, which is saved as that of any job."""
        return {
            "running": np.array([network in self.running for network in self._networks]),
            "iterations": np.array([network.at.iterations for network in self._networks]),
            "rounds": self._rounds,
            "stalls": self._stalls,
            "costs": self._costs,
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``."""
        self._rounds[:], self._stalls[:] = state["rounds"], state["stalls"]
        self._costs[:] = state["costs"]
        for network, iterations in zip(self._networks, state["iterations"].tolist(), strict=True):
            network.at.iterations = iterations
        self.running = [n for n, runs in zip(self._networks, state["running"], strict=True) if runs]

    def _record(self, owner: int, team: Sequence[NetworkRound], known: float) -> None:
        cost, large = team[0].cost, team[0].at.large
        least = SETTINGS.least_large_gain if large else SETTINGS.least_gain
        if self._rounds[owner] == 0 and len(team) > 1:
            if team[1].cost - cost < (least if large else SETTINGS.agreement):
                # Agreement on nothing new may only mean that the horizon was too short.
                self._stalls[owner] = SETTINGS.stalls - (cost > known - least)
        elif cost < self._costs[owner] - least:
            self._stalls[owner] = 0
        else:
            self._stalls[owner] += len(team) + large
        self._costs[owner] = min(cost, self._costs[owner])
        self._rounds[owner] += len(team)


def _slowness(engine: Engine) -> int:
    return 2 if engine.is_universal else 1
