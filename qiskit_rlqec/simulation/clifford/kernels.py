"""The compiled steps of the Clifford engine.

A sector is (slot, destroyed, tableau...). A *plan* says what an action does to any vector of a
sector: it is (number of coins, image of zero, the change of the image for each variable...). An
image packs the new syndrome, then the sign flips of logical X and Z, then the measured bits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.limits import MAX_LAYER_MEASUREMENTS
from ...problem.paulis import LOW_BITS
from ..compilation import kernel
from ..engine import NO_STEP
from ..intrinsics import add_product, load, repeat, store, times
from . import tableau
from .tableau import GATE, MEASURE, ONE, top_bit

SLOT, DESTROYED, TABLEAU = 0, 1, 2
# Row s: the signs that 1, X, Y and Z take when bit 0 of s flips X and bit 1 flips Z.
SIGNS = np.array([[1.0, 1, 1, 1], [1, -1, -1, 1], [1, 1, -1, -1], [1, -1, 1, -1]])


class Tables(NamedTuple):
    """A problem as flat arrays. Item i of a ragged list spans ``bounds[i]:bounds[i + 1]``."""

    stage_bounds: np.ndarray  # by action
    stages: np.ndarray
    images: np.ndarray
    confusion: np.ndarray  # (actions, true outcome, reported outcome)
    factor_bounds: np.ndarray  # the noise of each action, each slot and each qubit's pulse
    term_bounds: np.ndarray  # by factor; a factor's first term is the identity
    errors: np.ndarray
    chances: np.ndarray


@kernel()
def plan(tables: Tables, sectors: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next sector and the plan, for each sector and action."""
    width = sectors.shape[1] - TABLEAU
    slots = len(tables.factor_bounds) - len(tables.stage_bounds) - (width - 1)
    bounds, stages, images = tables.stage_bounds, tables.stages, tables.images
    after = sectors.copy()
    plans = np.zeros((len(sectors), width + MAX_LAYER_MEASUREMENTS), np.int64)
    rows, forms = np.empty(width, np.int64), np.empty(width + MAX_LAYER_MEASUREMENTS, np.int64)
    for b in range(len(sectors)):
        for i in range(width):
            rows[i], forms[i] = sectors[b, TABLEAU + i], 1 << i if i < width - 2 else 0
        coins, outputs, action = 0, width, actions[b]
        if action != NO_STEP:
            after[b, SLOT] = sectors[b, SLOT] + 1 if sectors[b, SLOT] + 1 < slots else 0
            for s in range(bounds[action], bounds[action + 1]):
                if stages[s, 0] == GATE:
                    tableau.conjugate(rows, forms, stages[s], images)
                    continue
                coin = 1 << (width - 2 + coins)
                result, destroyed = tableau.measure(rows, forms, stages[s, 3], coin)
                coins += result == coin
                after[b, DESTROYED] |= destroyed
                if stages[s, 0] == MEASURE:
                    forms[outputs] = result
                    outputs += 1
                else:
                    for i in range(width):
                        forms[i] ^= result * tableau.anticommute(rows[i], 1 << 2 * stages[s, 3])
            tableau.canonicalise(rows, forms)
        plans[b, 0] = coins
        for i in range(outputs):
            plans[b, 1] |= (forms[i] >= ONE) << i
            variables = forms[i] & ONE - 1
            while variables:
                plans[b, np.uint64(2 + top_bit(variables & -variables))] |= 1 << i
                variables &= variables - 1
        for i in range(width):
            after[b, TABLEAU + i] = rows[i]
    return after, plans


@kernel(error_model="numpy")
def accumulate(
    tables: Tables,
    before: np.ndarray,
    after: np.ndarray,
    plans: np.ndarray,
    actions: np.ndarray,
    outcomes: np.ndarray,
    paulis: np.ndarray,
    vectors: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    out: np.ndarray,
    adjoint: bool,
) -> None:
    """Add each transition of ``vectors[sources]`` to ``out[targets]``.

    Pauli noise and corrections commute and are symmetric, so the adjoint differs only in that
    the action's shuffle comes last, and runs backwards.
    """
    size, width = vectors.shape[1], after.shape[1] - TABLEAU
    low, logical = size - 1, width - 2
    confusion, factor_bounds = tables.confusion, tables.factor_bounds
    term_bounds, errors, chances = tables.term_bounds, tables.errors, tables.chances
    # Two halves, of which the one at row ``now`` is current.
    work, rows = np.empty((2 * size, 4)), np.empty(width, np.int64)
    owners, first_pulse = np.empty(width + 1, np.int64), len(factor_bounds) - width
    signs, zero, one = SIGNS.copy(), repeat(0.0), repeat(1.0)
    survivors = np.array([[1.0, 1.0, 1.0, 1.0], [1.0, 0.0, 0.0, 0.0]])
    for b in range(len(sources)):
        source, target, action, now = sources[b] * size, targets[b] * size, actions[b], 0
        for i in range(width):
            rows[i] = after[b, TABLEAU + i]
        kept = load(survivors, after[b, DESTROYED])
        correction = tableau.effect(rows, paulis[b]) if paulis[b] else 0
        for s in range(size):
            store(work, s, load(vectors, source + s) if adjoint else zero)
        for part in range(2):
            if part == adjoint:
                # The action: visit every syndrome and coin in Gray-code order.
                image, share = plans[b, 1] ^ correction, 1.0 / (1 << plans[b, 0])
                for m in range(size << plans[b, 0]):
                    if m:
                        image ^= plans[b, np.uint64(2 + top_bit(m & -m))]
                    scale = share
                    if action != NO_STEP:
                        scale *= confusion[action, np.uint64(image >> width), outcomes[b]]
                    gain = times(times(repeat(scale), kept), load(signs, image >> logical & 3))
                    old, new = (m ^ m >> 1) & low, now + (image & low)
                    if adjoint:
                        old += target
                        store(out, old, add_product(load(out, old), gain, load(work, new)))
                    else:
                        old += source
                        store(work, new, add_product(load(work, new), gain, load(vectors, old)))
            else:
                count = 0
                if action != NO_STEP:
                    owners[0], owners[1], count = action, len(confusion) + before[b, SLOT], 2
                pulsed = (paulis[b] ^ paulis[b] >> 1) & LOW_BITS
                while pulsed:
                    owners[count] = first_pulse + top_bit(pulsed & -pulsed) // 2
                    pulsed, count = pulsed & pulsed - 1, count + 1
                for k in range(count):
                    owner = owners[k]
                    for factor in range(factor_bounds[owner], factor_bounds[owner + 1]):
                        # The first error brings the identity's share along; the others add to it.
                        first, other = term_bounds[factor], size - now
                        base, stay = now, repeat(chances[first])
                        for term in range(first + 1, term_bounds[factor + 1]):
                            bits = tableau.effect(rows, errors[term])
                            gain = times(repeat(chances[term]), load(signs, bits >> logical))
                            for s in range(size):
                                total = times(stay, load(work, base + s))
                                moved = load(work, now + (s ^ bits & low))
                                store(work, other + s, add_product(total, gain, moved))
                            base, stay = other, one
                        now = other
        if not adjoint:
            for s in range(size):
                store(out, target + s, add_product(load(out, target + s), one, load(work, now + s)))


@kernel(error_model="numpy")
def draw(
    confusion: np.ndarray,
    counts: np.ndarray,
    plans: np.ndarray,
    actions: np.ndarray,
    vectors: np.ndarray,
    draws: np.ndarray,
) -> np.ndarray:
    """The outcome that each uniform draw picks. Only ρ_0 is needed, and no noise."""
    size, width = vectors.shape[1], plans.shape[1] - MAX_LAYER_MEASUREMENTS
    outcomes, totals = np.zeros(len(draws), np.int64), np.empty(confusion.shape[2])
    for b in range(len(draws)):
        if counts[actions[b]] == 1:
            continue
        totals.fill(0)
        image = plans[b, 1]
        for m in range(size << plans[b, 0]):
            if m:
                image ^= plans[b, 2 + top_bit(m & -m)]
            weight = vectors[b, (m ^ m >> 1) & size - 1, 0]
            for outcome in range(len(totals)):
                totals[outcome] += weight * confusion[actions[b], image >> width, outcome]
        for outcome in range(1, len(totals)):
            totals[outcome] += totals[outcome - 1]
        for total in totals:
            outcomes[b] += total < totals[-1] and total <= draws[b] * totals[-1]
    return outcomes


@kernel(error_model="numpy")
def normalise(vectors: np.ndarray) -> None:
    """Scale each map, in place, to a trace of 1."""
    size = vectors.shape[1]
    for b in range(len(vectors)):
        trace = 0.0
        for s in range(size):
            trace += vectors[b, s, 0]
        scale = repeat(1 / trace)
        for row in range(b * size, (b + 1) * size):
            store(vectors, row, times(scale, load(vectors, row)))


@kernel()
def norms(vectors: np.ndarray) -> np.ndarray:
    """(batch, 4) the trace norm of each operator."""
    result = np.empty((len(vectors), 4))
    for b in range(len(vectors)):
        p = x = y = z = 0.0
        for s in range(vectors.shape[1]):
            p += abs(vectors[b, s, 0])
            x += abs(vectors[b, s, 1])
            y += abs(vectors[b, s, 2])
            z += abs(vectors[b, s, 3])
        result[b, 0], result[b, 1], result[b, 2], result[b, 3] = p, x, y, z
    return result


@kernel(error_model="numpy")
def likeliest_effects(vectors: np.ndarray, rank: int) -> np.ndarray:
    """The syndrome and logical flips of the likeliest error (``rank`` 0) or of the next one.

    Each δρ is normalised first, so that information lost long ago does not sway the choice.
    """
    size, totals = vectors.shape[1], norms(vectors)
    result = np.zeros(len(vectors), np.int64)
    for b in range(len(vectors)):
        scale_x, scale_y = 1 / (totals[b, 1] + 1e-300), 1 / (totals[b, 2] + 1e-300)
        scale_z, skipped = 1 / (totals[b, 3] + 1e-300), -1
        for _ in range(rank + 1):
            best = -1.0
            for s in range(size):
                x, y = scale_x * vectors[b, s, 1], scale_y * vectors[b, s, 2]
                z = scale_z * vectors[b, s, 3]
                if abs(x) + abs(y) + abs(z) <= best:
                    continue
                for flips in range(4):
                    merit = SIGNS[flips, 1] * x + SIGNS[flips, 2] * y + SIGNS[flips, 3] * z
                    if merit > best + 1e-12 and s + size * flips != skipped:
                        best, result[b] = merit, s + size * flips
            skipped = result[b]
    return result


@kernel()
def causes(sectors: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The lightest Pauli string with each effect."""
    result = np.zeros(len(effects), np.int64)
    for b in range(len(effects)):
        if effects[b]:
            result[b] = tableau.lightest_cause(sectors[b, TABLEAU:], effects[b])
    return result


@kernel()
def walsh(vectors: np.ndarray) -> None:
    """The unnormalised Walsh transform along the size axis, in place."""
    size, plus, minus = vectors.shape[1], repeat(1.0), repeat(-1.0)
    for first in range(0, len(vectors) * size, size):
        stride = 1
        while stride < size:
            for high in range(first, first + size, 2 * stride):
                for row in range(high, high + stride):
                    a, b = load(vectors, row), load(vectors, row + stride)
                    store(vectors, row, add_product(a, plus, b))
                    store(vectors, row + stride, add_product(a, minus, b))
            stride *= 2
