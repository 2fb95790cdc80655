"""The tables that the command prints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..policy import Policy
from ..validation.pages import Table, as_text


def comparison(policy: Policy, others: Sequence[Policy]) -> str:
    """The exact scores of a policy and of the baselines that fit its problem."""
    own = [policy] if policy.learned or policy.name not in [b.name for b in others] else []
    entries = [*own, *others]
    discards = any(entry.program().may_discard for entry in entries)
    # R_Q counts the runs that are discarded too, so it does not rank strategies that discard.
    rank = "overlap" if discards else "recoverable_information"
    rank = "average_fidelity" if policy.problem.default_objective == "average_fidelity" else rank
    heading = ["strategy (exact values)", "lifetime gain", "R_Q", "O_Q", "average fidelity"]
    lines = [[*heading, *["kept"] * discards, "states"]]
    for entry in sorted(entries, key=lambda p: -getattr(p.evaluate(), rank)):
        score = entry.evaluate()
        figures = score.recoverable_information, score.overlap, score.average_fidelity
        numbers = [f"{score.lifetime_gain:.4g}", *(f"{figure:.6f}" for figure in figures)]
        kept = [f"{score.acceptance:.1%}"] * discards
        lines.append([entry.name, *numbers, *kept, str(entry.timed.num_states)])
    return as_text([Table(lines)])


def sweep_table(rows: Sequence[dict[str, Any]]) -> str:
    """The main columns of a sweep's rows."""
    heading = ["problem", "seed", "gain", "best baseline", "O_Q", "states", "seconds", "result"]
    return as_text([Table([heading, *map(_sweep_line, rows)])])


def _sweep_line(row: dict[str, Any]) -> list[str]:
    start = [row["problem"], str(row["seed"])]
    if row["status"] != "done":
        return [*start, *["-"] * 5, f"failed: {row['error']}"]
    remarks = ["learned" if row["learned"] else f"not learned: {row['strategy']}"]
    if (acceptance := row.get("acceptance")) is not None and acceptance < 1:
        remarks.insert(0, f"O_Q is that of the {acceptance:.1%} kept")
    remarks += ["reused"] * row["reused"] + [row["error"]] * bool(row["error"])
    numbers = "{lifetime_gain:.4g} {baseline_gain:.4g} {overlap:.6f} {num_states} {seconds:.1f}"
    return [*start, *numbers.format(**row).split(), "; ".join(remarks)]
