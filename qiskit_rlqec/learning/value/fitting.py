"""Train value networks in rounds, and decide which of them get another.

A round fits the network, traces its policy into a controller, and improves that.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from ...control.scoring.transfer_map import TransferMap
from ...control.search.belief_expansion import Adviser
from ...control.search.policy_iteration import PolicyIteration
from ...control.search.settings import SETTINGS
from ...control.tracing import trace
from ...simulation.engine import Maps
from .. import states
from ..states import State
from . import costs
from .findings import Findings
from .jobs import ImprovingJob
from .network import ValueNetwork
from .subproblems import Subproblem

# Gradient steps in one piece of work, if the vectors are short.
_PIECE = 10


@dataclass
class _Record:
    """How a network has fared in all its rounds."""

    gradient_steps: int = 0
    rounds: int = 0
    misses: int = 0  # rounds of its subproblem since the last that gained
    cost_before: float = math.inf  # its subproblem's lowest before the present round
    own_gain: float = math.nan  # that of the last traced controller, before policy iteration


@dataclass
class _Round:
    """Where a network stands in the present round."""

    discount: float = SETTINGS.discounts[0]
    step: int = 0
    traces: int = 0  # the controllers that have been traced and improved
    cost: float = math.inf  # their lowest
    is_large: bool = False


class NetworkTraining(ImprovingJob):
    """One network on one subproblem. It is done when its round is."""

    def __init__(self, found: Findings, subproblem: Subproblem) -> None:
        engine, qubits = subproblem.engine, found.problem.num_qubits
        # Steps on the dense engine are dearer, so it gets half the steps and half the rounds.
        share = 2 if engine.is_universal else 1
        self._length = SETTINGS.round_length(qubits) // share
        self.most_rounds = SETTINGS.most_rounds // share
        super().__init__(found, costs.network_round(*subproblem, self._length), engine=engine)
        # Policy iteration follows each step of a state, so long actions leave room for fewer.
        self._traced = round(SETTINGS.traced_states / math.sqrt(costs.state_steps(*subproblem)))
        self.subproblem, self.record, self.round = subproblem, _Record(), _Round()

    @cached_property
    def network(self) -> ValueNetwork:
        """Built on first use, which takes a survey of the problem."""
        return ValueNetwork(*self.subproblem, self.rng, self.found.device)

    @property
    def activity(self) -> str:
        """For ``Progress.stage``."""
        return "controller" if self._improver or self.round.traces else "network"

    def advance(self) -> None:
        now = self.round
        self.network.discount = now.discount
        if now.step < self._length:
            for _ in range(min(_PIECE if self.engine.size <= 256 else 1, self._length - now.step)):
                self.network.fit(1 - now.step / self._length)
                now.step += 1
                self.record.gradient_steps += 1
        elif self._improver is None:
            transfer = self._trace(SETTINGS.start_temperature * now.traces, self._traced)
            self._begin(transfer)
            if now.traces == 0 and self._can_score(transfer):
                self.record.own_gain = self.objective.gain(self._offer(transfer.controller))
                self._offer_openings(transfer.controller)
        elif not self._improver.converged:
            self._improver.advance(SETTINGS.patience, SETTINGS.least_gain)
        else:
            self._end_trace(self._improver)

    def wrap_up(self) -> None:
        if self._improver is None and self.round.step and not self.round.traces:
            self._begin(self._trace(0.0, self._traced // 4))
        super().wrap_up()

    def state(self) -> State:
        state = super().state() | states.prefixed("record", asdict(self.record))
        state |= states.prefixed("round", asdict(self.round))
        fitted = self.record.gradient_steps
        return state | states.prefixed("network", self.network.state() if fitted else {})

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.record = _Record(**{k: v.item() for k, v in states.group("record", state).items()})
        self.round = _Round(**{k: v.item() for k, v in states.group("round", state).items()})
        if self.record.gradient_steps:
            self.network.restore(states.group("network", state))
        # Last, since building the network draws from the generator.
        super().restore(state)

    def _adviser(self) -> Adviser:
        return self.network.costs

    def _trace(self, temperature: float, max_states: int) -> TransferMap:
        def rule(maps: Maps, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.network.actions(maps, temperature), memory

        return trace(self.engine, rule, max_states=max_states)

    def _end_trace(self, improver: PolicyIteration) -> None:
        """Policy iteration finds the nearest optimum, so a small controller gets several traces."""
        now, improved = self.round, self._offer_transfer(improver.transfer)
        cost = math.inf if improved is None else improved.cost
        agrees = abs(cost - now.cost) < SETTINGS.agreement
        now.traces, now.cost = now.traces + 1, min(cost, now.cost)
        now.is_large = costs.is_large(self.engine, improver.num_states)
        self._improver = None
        self.done = now.is_large or agrees or now.traces == self.engine.problem.num_qubits


def start_next_round(found: Findings, networks: Sequence[NetworkTraining]) -> None:
    """Begin another round for each subproblem that still gains and is not far behind."""
    groups: dict[int, list[NetworkTraining]] = {}
    for network in sorted(networks, key=lambda network: network.cost):
        groups.setdefault(id(network.subproblem), []).append(network)
    for group in groups.values():
        first = group[0]
        # Costs with and without the slow noise cannot be compared.
        front = next(g[0] for g in groups.values() if g[0].objective is first.objective)
        rounds = first.record.rounds + sum(network.round.traces > 0 for network in group)
        misses = _misses(found, group)
        left = min(SETTINGS.misses - misses, first.most_rounds - rounds)
        # Subproblems that tie, as all do when nothing helps, need not all be followed to the end.
        behind = misses or (rounds > 1 and first.cost > front.cost + SETTINGS.behind)
        if behind and first is not front:
            left, misses = 0, SETTINGS.misses
        for place, network in enumerate(group):
            record = network.record
            record.rounds, record.misses, record.cost_before = rounds, misses, first.cost
            # A second network, or a second try, looks further ahead.
            network.round = _Round(SETTINGS.discounts[bool(place or misses)])
            network.done = place >= left


def _misses(found: Findings, group: Sequence[NetworkTraining]) -> int:
    """A subproblem's rounds without a gain, after this one. Its best network comes first."""
    first, is_large = group[0], any(network.round.is_large for network in group)
    least = SETTINGS.least_large_gain if is_large else SETTINGS.least_gain
    if first.record.rounds == 0 and len(group) > 1:
        if not group[1].cost - first.cost < (least if is_large else SETTINGS.agreement):
            return 0
        # Two networks that reach the same optimum end the search. If it was known before, though,
        # their horizon may only have been too short.
        return SETTINGS.misses - (first.cost > found.most_informative.candidate.cost - least)
    if first.cost < first.record.cost_before - least:
        return 0
    return first.record.misses + sum(network.round.traces > 0 for network in group) + is_large
