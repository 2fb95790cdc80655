"""Point-based policy iteration on a finite-state controller.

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
from dataclasses import asdict, fields, replace
from enum import IntEnum

import numpy as np

from ...problem.limits import MAX_STATES
from ...simulation.engine import Engine, row_keys
from .. import graph
from ..controller import NO_EDGE, Controller
from ..scoring.transfer_map import TransferMap, ignoring_impossible
from .action_masks import actions_beside
from .alpha_vectors import AlphaVectors, Choice, rows_of
from .belief_expansion import Adviser, Candidates, with_detours
from .policy_evaluation import PolicyEvaluation
from .settings import SETTINGS
from .waits import Waits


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
        transfer: The controller to start from.
        rng: Picks the detours to try.
        adviser: Proposes an action for each map, along detours.
        max_states: Add no state past this, and drop states down to it.
        smooth: Whether to judge by the last part of the run, or by its very end.
        evaluation: An evaluation of ``transfer`` to take as it is.
    """

    def __init__(
        self,
        transfer: TransferMap,
        rng: np.random.Generator,
        *,
        adviser: Adviser | None = None,
        max_states: int = MAX_STATES,
        smooth: bool = True,
        evaluation: PolicyEvaluation | None = None,
    ) -> None:
        self.now = evaluation or PolicyEvaluation(transfer, smooth=smooth)
        self.engine = transfer.engine
        self.rng, self.adviser, self.max_states = rng, adviser, max_states
        self.allowed = actions_beside(transfer)
        self.price = SETTINGS.state_price
        # How often a change to each edge has failed; such edges are tried less often.
        self._failures: np.ndarray = np.zeros(transfer.controller.successors.shape)
        self._next = _Next.FIRST_GROWTH
        self._costs: list[float] = []
        if evaluation is None:
            self._realign()

    @classmethod
    def restored(
        cls,
        engine: Engine,
        rng: np.random.Generator,
        state: Mapping[str, np.ndarray],
        adviser: Adviser | None,
        max_states: int,
    ) -> PolicyIteration:
        """The iteration that gave ``state``. Nothing is evaluated until it goes on."""
        controller = Controller.build(*(state[table.name] for table in fields(Controller)))
        controller.check(engine.problem)
        sectors, guess = state["sectors"].astype(np.int64), state.get("guess")
        # The kernels trust these.
        shapes = {
            "sectors": (controller.num_states, engine.start().sectors.shape[1]),
            "guess": (controller.num_states, engine.size, 4),
            "failures": controller.successors.shape,
            "allowed": engine.allowed.shape,
        }
        if any(name in state and state[name].shape != shape for name, shape in shapes.items()):
            raise ValueError("the tables of policy iteration do not fit its controller")
        if sectors.min() < 0 or sectors[:, 0].max() >= len(engine.problem.slots):
            raise ValueError("policy iteration names a slot that the problem does not have")
        transfer = TransferMap(engine, controller, sectors)
        now = PolicyEvaluation(transfer, state["decay"], smooth=bool(state["smooth"]))
        now.guess = guess
        result = cls(transfer, rng, adviser=adviser, max_states=max_states, evaluation=now)
        result.allowed, result.price = state["allowed"] & engine.allowed, float(state["price"])
        result._failures, result._costs = state["failures"].copy(), state["costs"].tolist()
        result._next = _Next(int(state["next"]))
        return result

    def state(self) -> dict[str, np.ndarray]:
        """All that ``restored`` needs, but for the random generator."""
        now = self.now
        return {
            **asdict(self.transfer.controller),
            **({} if now.guess is None else {"guess": now.guess}),
            "sectors": self.transfer.sectors,
            "decay": now.prior_decay,
            "smooth": np.array(now.smooth),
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

    def _cost(self, evaluation: PolicyEvaluation) -> float:
        return float(np.log(evaluation.loss) + self.price * len(evaluation.transfer.sectors))

    def advance(
        self, patience: int = SETTINGS.patience, tolerance: float = SETTINGS.tolerance
    ) -> None:
        """Do half an iteration. They end once ``patience`` of them gain less than ``tolerance``."""
        if self._next is _Next.FIRST_GROWTH:
            # A controller fresh from a network is large and poor, but its rare states may yet be
            # needed. So nothing is dropped before the edges have been improved once.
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

    def rounds(
        self, patience: int = SETTINGS.patience, tolerance: float = SETTINGS.tolerance
    ) -> Iterator[None]:
        """Improve until little is gained, pausing after each ``advance``."""
        self._next = _Next.FIRST_GROWTH
        while not self.converged:
            self.advance(patience, tolerance)
            yield

    def shrink(self) -> Iterator[None]:
        """Drop the states that are not worth their price, and more if ``max_states`` asks it."""
        while self._shrink_once():
            yield
        yield

    def _shrink_once(self) -> bool:
        """Prune, and return whether to do so again; at a higher price, if that is needed to fit."""
        before = len(self.transfer.sectors)
        self.prune()
        after, raised = len(self.transfer.sectors), self.price > SETTINGS.state_price
        fits = after <= self.max_states and (after > 0.9 * before or raised)
        stuck = after > 0.97 * before
        if fits or (stuck and self.price > 10):
            self.price = SETTINGS.state_price
            return False
        self.price *= 2 if stuck else 1
        return True

    def grow(self) -> None:
        """Point edges at better states, old or new."""
        now, count = self.now, len(self.transfer.sectors)
        choice = now.alpha_vectors.choose(now.arrivals, guesses=2)
        candidates = with_detours(now, self.allowed, self.adviser, self.rng)
        worth = self.price * now.loss
        new = AlphaVectors(self.engine, candidates.values[count:]).choose(now.arrivals, guesses=2)
        new = new._replace(plans=new.plans + count)
        extra = np.maximum(new.values - np.maximum(choice.values, now.edge_values), 0)
        # Take the new states that pay for themselves and for the new states behind them.
        totals = np.bincount(new.plans, extra, minlength=len(candidates.values))
        taken = set(range(count))
        successors = candidates.controller.successors.tolist()
        for state in np.argsort(-totals)[: np.count_nonzero(totals > 0.2 * worth)].tolist():
            needed = [] if state in taken else [state]
            for member in needed:
                needed += {s for s in successors[member] if s not in taken} - {NO_EDGE, *needed}
            if totals[state] > 0.5 * worth * len(needed) and (
                len(taken) + len(needed) <= self.max_states + 8
            ):
                taken.update(needed)
        usable = np.isin(new.plans, list(taken))
        choice = choice.or_better(new._replace(values=np.where(usable, new.values, -np.inf)))
        gains = choice.values - now.edge_values
        edges = np.flatnonzero(gains > 0.02 * worth)
        # Edges that share a new state stand or fall together.
        labels = np.where(choice.plans[edges] >= count, -choice.plans[edges], edges)
        changes = [edges[labels == label] for label in np.unique(labels)]
        changes.sort(key=lambda change: -gains[change].sum())
        waits = Waits(self.transfer, candidates.controller)
        changes = waits.without_clashes(self._untried(changes), choice.plans, unroll=True)
        self._attempt(
            Candidates(waits.controller(), candidates.values[waits.originals]), choice, changes
        )

    def prune(self) -> None:
        """Send the edges into a state elsewhere, where that loses less than the state's price."""
        now, transfer = self.now, self.transfer
        count = len(transfer.sectors)
        choice = now.alpha_vectors.choose(now.arrivals, guesses=2, barred=transfer.targets)
        losses = np.bincount(transfer.targets, now.edge_values - choice.values, minlength=count)
        # With a state go those that only it leads to.
        entries, owned = np.bincount(transfer.targets, minlength=count), np.ones(count)
        for source, target in zip(transfer.sources[::-1], transfer.targets[::-1], strict=True):
            if entries[target] == 1 and target > source:
                owned[source] += owned[target]
        margins = self.price * now.loss * owned - losses
        margins[0] = 0
        incoming = np.split(np.argsort(transfer.targets, kind="stable"), np.cumsum(entries))
        dropped: set[int] = set()
        needed, changes = set(), []
        for state in np.argsort(losses / owned).tolist():
            instead = set(choice.plans[incoming[state]].tolist())
            if margins[state] > 0 and state not in needed and not instead & dropped:
                dropped.add(state)
                needed |= instead
                changes.append(incoming[state])
        if count > self.max_states and self.price > SETTINGS.state_price:
            changes = self._untried(changes)[: (count - self.max_states + 1) // 2]
        else:
            waits = Waits(transfer, transfer.controller)
            changes = waits.without_clashes(self._untried(changes), choice.plans, unroll=False)
        self._attempt(Candidates(transfer.controller, now.values), choice, changes)

    def _untried(self, changes: list[np.ndarray]) -> list[np.ndarray]:
        """Leave out, at random, changes to edges on which changes have failed."""
        failures = self._failures[self.transfer.sources, self.transfer.outcomes]
        return [edges for edges in changes if self.rng.random() < 0.5 ** failures[edges].max()]

    def _attempt(self, candidates: Candidates, choice: Choice, changes: list[np.ndarray]) -> None:
        """Try all the changes, each a set of edges; on failure try them by halves."""
        start, failures = self.now, self._failures
        sources, outcomes = start.transfer.sources, start.transfer.outcomes
        pending = [changes] if changes else []
        accepted: list[np.ndarray] = []
        states = np.arange(len(failures))
        for trial in range(SETTINGS.trials):
            if not pending:
                break
            batch = pending.pop()
            edges = np.concatenate(accepted + batch)
            whole = rows_of(candidates.controller, np.arange(len(candidates.values)))
            for table, column in zip(
                (whole.successors, whole.paulis, whole.angles), choice, strict=False
            ):
                table[sources[edges], outcomes[edges]] = column[edges]
            kept = graph.reachable(whole)
            transfer = TransferMap(
                self.engine, graph.keep(whole, kept)[0], candidates.values.sectors[kept]
            )
            tried = start.of(transfer)
            fits = len(kept) <= max(self.max_states, len(start.transfer.sectors))
            if fits and self._cost(tried) < self.cost:
                tried.guess = candidates.values.vectors[kept]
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
        tried = now.of(TransferMap(self.engine, rotated, transfer.sectors))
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
