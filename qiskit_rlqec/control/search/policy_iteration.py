"""Point-based policy iteration on a finite-state controller whose states have durations.

The process is semi-Markov: the engine gives each action its maps, and the evaluation its duration.
An action may be one of the problem's, or a macro-action such as a whole check of a stabiliser.

An iteration evaluates the controller, backs up new states at sampled beliefs, points each edge at
the state whose alpha vector is best for the belief on it, and prunes states (Hansen, "Solving
POMDPs by searching in policy space", UAI 1998; Ji et al., "Point-based policy iteration", AAAI
2007).

R_Q is not linear in the belief, so alpha vectors predict a change's gain only to first order, and
several changes together can close a loop that never measures. So a change is kept only if the
exact score rises, by more than the price of the states that it adds.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from enum import IntEnum

import numpy as np

from ...problem.limits import MAX_EXPANDED_STATES, MAX_STATES
from ...simulation.clifford.macros import MacroEngine
from ...simulation.compilation import kernel
from ...simulation.engine import Engine, row_keys
from .. import graph
from ..controller import NO_EDGE, Controller
from ..scoring.evaluation import Evaluation, FixedEnd
from ..scoring.transfer_map import TransferMap, ignoring_impossible
from .action_masks import actions_beside
from .alpha_vectors import AlphaVectors, Choice
from .belief_expansion import Adviser, Candidates, Expansion
from .settings import MACRO_ACTIONS, SETTINGS, SINGLE_ACTIONS
from .waits import Waits

_TABLES = "actions", "successors", "paulis", "angles", "durations"


class _Next(IntEnum):
    """What ``advance`` will do."""

    FIRST_GROWTH = 0
    SHRINKING = 1
    GROWTH = 2
    PRUNING = 3
    NOTHING = 4


class PolicyIteration:
    """A controller that is being improved.

    Args:
        start: The controller to start from. A transfer map is judged by ``FixedEnd``.
        rng: Picks the walks.
        adviser: Guides them.
        max_states: Add no state past this, and drop states down to it. Each step counts as one.

    Attributes:
        now: The evaluation of the controller as it stands.
        price: The share of the loss that a state must save.
    """

    def __init__(
        self,
        start: TransferMap | Evaluation,
        rng: np.random.Generator,
        *,
        adviser: Adviser | None = None,
        max_states: int = MAX_STATES,
    ) -> None:
        self.now = start if isinstance(start, Evaluation) else FixedEnd(start)
        self.engine, self.rng, self.max_states = start.engine, rng, max_states
        self.grain = MACRO_ACTIONS if isinstance(self.engine, MacroEngine) else SINGLE_ACTIONS
        allowed = (
            self.engine.allowed if self.grain is MACRO_ACTIONS else actions_beside(self.transfer)
        )
        self.allowed, self.adviser, self.price = allowed, adviser, self.grain.price
        # How often a change to each edge has failed; such edges are tried less often.
        self._failures: np.ndarray = np.zeros(self.transfer.controller.successors.shape)
        self._next = _Next.FIRST_GROWTH
        self._costs: list[float] = []

    @classmethod
    def restored(
        cls,
        engine: Engine,
        rng: np.random.Generator,
        state: Mapping[str, np.ndarray],
        adviser: Adviser | None,
        max_states: int,
    ) -> PolicyIteration:
        """The iteration that gave ``state``, which may come from anyone's file."""
        transfer = _read_transfer(engine, state)
        now = Evaluation.restored(transfer, state)
        now.guess = state.get("guess")
        result = cls(now, rng, adviser=adviser, max_states=max_states)
        result.allowed, result.price = state["allowed"] & engine.allowed, float(state["price"])
        result._failures, result._costs = state["failures"].copy(), state["costs"].tolist()
        result._next = _Next(int(state["next"]))
        return result

    def state(self) -> dict[str, np.ndarray]:
        """All that ``restored`` needs, but for the random generator."""
        now = self.now
        return {
            **{name: getattr(self.transfer.controller, name) for name in _TABLES},
            **now.state(),
            **({} if now.guess is None else {"guess": now.guess}),
            "sectors": self.transfer.sectors,
            "allowed": self.allowed,
            "price": np.array(self.price),
            "failures": self._failures,
            "costs": np.array(self._costs),
            "next": np.array(int(self._next)),
        }

    @property
    def converged(self) -> bool:
        """Whether ``advance`` has stopped gaining."""
        return self._next is _Next.NOTHING

    @property
    def transfer(self) -> TransferMap:
        """The controller as it stands."""
        return self.now.transfer

    @property
    def cost(self) -> float:
        """What is being minimised: the logarithm of the loss, and the price of the states."""
        return self._cost(self.now)

    @property
    def num_states(self) -> int:
        """Those of the finished controller, with one for each step."""
        return int(self._sizes(self.transfer.controller).sum())

    def _cost(self, evaluation: Evaluation) -> float:
        states = self._sizes(evaluation.transfer.controller).sum()
        return float(np.log(evaluation.loss) + self.price * states)

    def _sizes(self, controller: Controller) -> np.ndarray:
        if isinstance(self.engine, MacroEngine):
            return np.asarray(self.engine.sizes[controller.actions])
        return np.bincount(controller.expansion.owners)

    def advance(
        self, patience: int = SETTINGS.patience, tolerance: float = SETTINGS.tolerance
    ) -> None:
        """Do half an iteration. They end once ``patience`` of them gain less than ``tolerance``."""
        if self._next is _Next.FIRST_GROWTH:
            # A controller fresh from a network is large and poor, but its rare states may yet be
            # needed. So nothing is dropped before the edges have been improved once.
            self._realign()
            self.grow()
            self._next = _Next.SHRINKING
        elif self._next is _Next.SHRINKING:
            if not self._shrink_once():
                self._next, self._costs = _Next.GROWTH, [self.cost]
        elif self._next is _Next.GROWTH:
            self.grow()
            self._next = _Next.PRUNING
        elif self._next is _Next.PRUNING:
            self.prune()
            costs = self._costs = [*self._costs[-patience:], self.cost]
            gaining = len(costs) <= patience or costs[0] - costs[-1] > tolerance
            self._next = _Next.GROWTH if gaining else _Next.NOTHING

    def shrink(self) -> Iterator[None]:
        """Drop the states that are not worth their price, and more if ``max_states`` asks it."""
        while self._shrink_once():
            yield
        yield

    def _shrink_once(self) -> bool:
        """Prune, and return whether to do so again; at a higher price, if that is needed to fit."""
        before = self.num_states
        self.prune()
        after, raised = self.num_states, self.price > self.grain.price
        fits = after <= self.max_states and (after > 0.9 * before or raised)
        stuck = after > 0.97 * before
        if fits or (stuck and self.price > 10):
            self.price = self.grain.price
            return False
        self.price *= 2 if stuck else 1
        return True

    def grow(self) -> None:
        """Point edges at better states, old or new."""
        now, count = self.now, len(self.transfer.sectors)
        own = AlphaVectors(self.engine, now.values, reference=now.reference)
        choice = own.choose(now.arrivals, guesses=2)
        expansion = Expansion(self.grain, self.allowed, self.adviser, self.rng)
        candidates = expansion.candidates(now, own)
        others = AlphaVectors(self.engine, candidates.values[count:], reference=now.reference)
        new = others.choose(now.arrivals, guesses=2)
        new = new._replace(plans=new.plans + count)
        extra = np.maximum(new.values - np.maximum(choice.values, now.edge_values), 0)
        totals = np.bincount(new.plans, extra, minlength=len(candidates.values))
        usable = self._affordable(candidates.controller, totals)[new.plans]
        choice = choice.or_better(new._replace(values=np.where(usable, new.values, -np.inf)))
        gains = choice.values - now.edge_values
        edges = np.flatnonzero(gains > 0.02 * self.price * now.loss * self.num_states / count)
        # Edges that share a new state stand or fall together.
        labels = np.where(choice.plans[edges] >= count, -choice.plans[edges], edges)
        changes = [edges[labels == label] for label in np.unique(labels)]
        changes.sort(key=lambda change: -gains[change].sum())
        waits = Waits(self.transfer, candidates.controller)
        changes = waits.without_clashes(self._untried(changes), choice.plans, unroll=True)
        self._attempt(
            Candidates(waits.controller(), candidates.values[waits.originals]), choice, changes
        )

    def _affordable(self, candidates: Controller, gains: np.ndarray) -> np.ndarray:
        """Which states exist, or pay for themselves and for the new states behind them."""
        taken = np.arange(len(gains)) < len(self.transfer.sectors)
        successors, sizes = candidates.successors.tolist(), self._sizes(candidates)
        worth, room = self.price * self.now.loss, self.max_states + 8 - self.num_states
        for state in np.argsort(-gains)[: np.count_nonzero(gains > 0.2 * worth * sizes.min())]:
            needed = [] if taken[state] else [int(state)]
            for member in needed:
                needed += {s for s in successors[member] if not taken[s]} - {NO_EDGE, *needed}
            size = sizes[needed].sum()
            if gains[state] > self.grain.optimism * worth * size and size <= room:
                taken[needed], room = True, room - size
        return taken

    def prune(self) -> None:
        """Send the edges into a state elsewhere, where that loses less than the state's price."""
        now, transfer = self.now, self.transfer
        count, excess = len(transfer.sectors), self.num_states - self.max_states
        own = AlphaVectors(self.engine, now.values, reference=now.reference)
        choice = own.choose(now.arrivals, guesses=2, barred=transfer.targets)
        losses = np.bincount(transfer.targets, now.edge_values - choice.values, minlength=count)
        # With a state go those that only it leads to.
        entries = np.bincount(transfer.targets, minlength=count)
        owned = self._sizes(transfer.controller)
        sole = (entries[transfer.targets] == 1) & (transfer.targets > transfer.sources)
        for edge in np.flatnonzero(sole)[::-1]:
            owned[transfer.sources[edge]] += owned[transfer.targets[edge]]
        incoming = np.split(np.argsort(transfer.targets, kind="stable"), np.cumsum(entries))
        dropped: set[int] = set()
        needed, changes, order = {0}, [], np.argsort(losses / owned)
        for state in order[(losses < self.price * now.loss * owned)[order]].tolist():
            instead = set(choice.plans[incoming[state]].tolist())
            if state not in needed and not instead & dropped:
                dropped.add(state)
                needed |= instead
                changes.append(incoming[state])
        if excess > 0 and self.price > self.grain.price:
            changes = self._untried(changes)[: (excess + 1) // 2]
        else:
            waits = Waits(transfer, transfer.controller)
            changes = waits.without_clashes(self._untried(changes), choice.plans, unroll=False)
        self._attempt(Candidates(transfer.controller, now.values), choice, changes)

    def _untried(self, changes: list[np.ndarray]) -> list[np.ndarray]:
        """Leave out, at random, changes to edges on which changes have failed."""
        failures = self._failures[self.transfer.sources, self.transfer.outcomes]
        return [edges for edges in changes if self.rng.random() < 0.5 ** failures[edges].max()]

    def _batches(self, changes: list[np.ndarray]) -> list[list[np.ndarray]]:
        """A change to a much used edge alters the beliefs everywhere, so a few are tried alone."""
        flows = self.engine.probabilities(self.now.arrivals)
        busy = flows > self.grain.busy_edge * flows.max()
        alone = [[edges] for edges in changes if busy[edges].any()][: SETTINGS.lone_trials]
        together = [edges for edges in changes if not busy[edges].any()]
        return alone + [together] * bool(together)

    def _attempt(self, candidates: Candidates, choice: Choice, changes: list[np.ndarray]) -> None:
        """Try the changes, each a set of edges, in batches; and one that fails by halves."""
        start, failures, most = self.now, self._failures, max(self.max_states, self.num_states)
        sources, outcomes = start.transfer.sources, start.transfer.outcomes
        pending, states = self._batches(changes)[::-1], np.arange(len(failures))
        accepted: list[np.ndarray] = []
        for trial in range(SETTINGS.trials):
            if not pending:
                break
            batch = pending.pop()
            edges = np.concatenate(accepted + batch)
            whole = candidates.controller.select(np.arange(len(candidates.values)))
            tables = whole.successors, whole.paulis, whole.angles
            for table, column in zip(tables, choice, strict=False):
                table[sources[edges], outcomes[edges]] = column[edges]
            kept = reverse_postorder(whole.successors, 0)
            controller, values = graph.keep(whole, kept)[0], candidates.values[kept]
            tried = start.of(TransferMap(self.engine, controller, values.sectors), kept)
            if self._sizes(controller).sum() <= most and self._cost(tried) < self.cost - 1e-9:
                tried.guess = values.vectors
                self.now, states, accepted = tried, kept, accepted + batch
            elif len(batch) > 1 and trial < SETTINGS.trials - 1:
                pending += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
            else:
                edges = np.concatenate(batch)
                failures[sources[edges], outcomes[edges]] += 2 / len(batch) ** 0.5
        padded = np.zeros((len(candidates.values), failures.shape[1]))
        padded[: len(failures)] = 0.95 * failures
        self._failures = padded[states]
        if accepted:
            self._realign()

    def _realign(self) -> None:
        """Set each edge's RZ angle to undo the phase that the edge adds.

        A drift of the logical phase costs no R_Q, but values assume that there is none.
        """
        if not self.engine.has_rz:
            return
        now, transfer = self.now, self.transfer
        before, after = (self.engine.frames(maps)[1] for maps in (now.beliefs, now.corrected))
        added = after - before[transfer.sources]
        if np.abs(added).max() < 1e-6:
            return
        angles = transfer.controller.angles.copy()
        angles[transfer.sources, transfer.outcomes] += added
        rotated = replace(transfer.controller, angles=np.where(np.abs(angles) < 1e-9, 0, angles))
        tried = now.of(TransferMap(self.engine, rotated, transfer.sectors), np.arange(len(angles)))
        if self._cost(tried) < self.cost + SETTINGS.tolerance:
            tried.guess, self.now = now.guess, tried


def tidied(transfer: TransferMap) -> TransferMap:
    """The transfer map with equivalent states merged, and the rest in breadth-first order."""
    controller = ignoring_impossible(transfer, transfer.engine.problem.steps)
    controller, kept, _ = graph.minimise(controller, row_keys(transfer.sectors))
    order = graph.reachable(controller)
    return TransferMap(
        transfer.engine, graph.keep(controller, order)[0], transfer.sectors[kept[order]]
    )


@kernel()
def reverse_postorder(successors: np.ndarray, root: int) -> np.ndarray:
    """The states that ``root`` reaches, so ordered that only edges which close loops lead back."""
    followed = np.full(len(successors), -1)
    stack, order, followed[root] = [root], [root][:0], 0
    while stack:
        state = stack[-1]
        if followed[state] == successors.shape[1]:
            order.append(stack.pop())
            continue
        successor = successors[state, followed[state]]
        followed[state] += 1
        if successor != NO_EDGE and followed[successor] < 0:
            followed[successor] = 0
            stack.append(successor)
    return np.array(order[::-1])


def _read_transfer(engine: Engine, state: Mapping[str, np.ndarray]) -> TransferMap:
    """The kernels trust these tables, so they are checked."""
    problem, sectors = engine.problem, state["sectors"].astype(np.int64)
    actions, successors, paulis, angles, steps = (state[name] for name in _TABLES)
    controller = Controller.build(actions, successors, paulis, angles, steps, extra=problem.extra)
    count, width = controller.successors.shape
    shapes = {
        "actions": (count,),
        "sectors": (count, engine.start().sectors.shape[1]),
        "guess": (count, engine.size, 4),
        "beliefs": (count, engine.size, 4),
        "failures": (count, width),
        "allowed": engine.allowed.shape,
    }
    ranges = [
        (controller.actions, len(engine.outcome_counts)),
        (controller.durations - 1, MAX_EXPANDED_STATES // count),
        (controller.successors + 1, count + 1),
        (controller.paulis, 4**problem.num_qubits),
        (sectors[:, 0], len(problem.slots)),
    ]
    if (
        any(name in state and state[name].shape != shape for name, shape in shapes.items())
        or any(table.min() < 0 or table.max() >= limit for table, limit in ranges)
        or width < engine.outcome_counts.max()
        or (
            (controller.successors != NO_EDGE)
            != (np.arange(width) < engine.outcome_counts[controller.actions, None])
        ).any()
    ):
        raise ValueError("the tables of policy iteration are inconsistent")
    return TransferMap(engine, controller, sectors)
