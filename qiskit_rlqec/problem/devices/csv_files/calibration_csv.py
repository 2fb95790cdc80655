"""The figures in a calibration CSV from IBM's platform, as plain data in seconds.

Columns are found by name, since their order and spelling have changed over the years. This module
needs only the standard library.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from . import spreadsheet
from .spreadsheet import Row

MAX_LISTED_QUBITS = 10_000
LINK_GATES = ("cx", "cz", "ecr")

# What a column holds, by the first pattern that its heading matches. A heading is matched in lower
# case, with only its letters and digits, and without its unit.
_HEADINGS = {
    "qubit": "qubits?(id|index|number)?",
    "T1": "t1",
    "T2": "t2",
    "readout_error": "readout(assignment)?error",
    "measure": "measureerror",
    "prob_meas0_prep1": "probmeas0prep1",
    "prob_meas1_prep0": "probmeas1prep0",
    "readout_length": "(readout|measure)(length|time|duration)",
    "pulse_length": "singlequbitgate(length|time|duration)",
    # The root sign of "√x (sx) error" comes back from a code page as anything or nothing.
    "sx": "([a-z0-9]{0,8}x)?sxerror",
    "x": "(singlequbit)?(pauli)?xerror",
    "cx": "(cnot|cx)error(rate)?",
    "cz": "czerror",
    "ecr": "ecrerror",
    "link_length": "(twoqubit)?gate(length|time|duration)",
    "operational": "operational",
}
# The power of ten of each unit, and the longest time in seconds that can be meant.
_UNITS = {"s": 0, "ms": -3, "us": -6, "ns": -9}
_LONGEST = {"T1": 1, "T2": 1, "readout_length": 1e-3, "pulse_length": 1e-3, "link_length": 1e-3}
_NEEDED = {
    "T2 (us)": ["T2"],
    "Readout assignment error": ["readout_error", "measure"],
    "Readout length (ns)": ["readout_length"],
    "√x (sx) error": ["sx"],
}
_BLANKS = {"", "-", "undefined", "null", "none", "nan", "na", "n/a", "#n/a"}
_YES = {"yes", "y", "true", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"}
_NO = {"no", "n", "false", "0", "falsch", "faux", "falso", "onwaar"}
# One link: "0_1:0.005", "cx0_1: 0.005", or from the row's own qubit "1:0.005". Neither number may
# start with a needless 0, as in the clock time "01:00.0" that a spreadsheet makes of such a cell.
_LINK = re.compile(
    r"(?:[a-z]*(\d{1,9})_)?(0|[1-9]\d{0,8})\s*:\s*"
    r"((?:0|[1-9]\d*)(?:[.,]\d+(?![\d_]*\s*:))?(?:e[+-]?\d{1,3})?|undefined|null|nan)(?:[;,\s]+|$)"
)
_AS_TEXT = "Use the file as it was downloaded, or import this column as text"


class Gate(NamedTuple):
    """An instruction's duration in seconds and its error, each None if it is not given."""

    duration: float | None
    error: float | None


@dataclass
class Figures:
    """What a calibration says, under the names that IBM's ``BackendProperties`` uses.

    Attributes:
        name: The backend's name, or "" if that is not known.
        qubits: For each qubit that is listed, such figures as ``T1`` and ``readout_error``.
        gates: Each instruction but measurement, by its name and qubits.
        faulty: The qubits that are marked as not operational.
        general: IBM's records of figures that belong to no one qubit, such as ZZ couplings.
        doubts: Signs that the file is not whole, to warn of.
    """

    name: str
    qubits: dict[int, dict[str, float]] = field(default_factory=dict)
    gates: dict[tuple[str, tuple[int, ...]], Gate] = field(default_factory=dict)
    faulty: set[int] = field(default_factory=set)
    general: list[Any] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list, compare=False)


class _Column(NamedTuple):
    """A column's place, its heading, and the power of ten of its unit."""

    place: int
    heading: str
    power: int


def read_csv(path: Path) -> Figures:
    """The figures in the file. A ValueError gives the cause, and the line if there is one."""
    lines = spreadsheet.read_rows(path, lambda cells: {"qubit", "T1"} <= set(map(_meaning, cells)))
    if (header := next(lines, None)) is None:
        raise ValueError(
            "no line is a header with the columns 'Qubit' and 'T1 (us)', as in the calibration CSV "
            "that IBM's platform gives"
        )
    # One row more than there can be qubits must hold a fault, so the rest need not be read.
    listed = (row for row in lines if not _is_note(row) and row.cells != header.cells)
    rows = list(islice(listed, MAX_LISTED_QUBITS + 1))
    if not rows:
        raise ValueError("it has a header, but no qubits")
    table = _Table(header, rows)
    # The platform calls the file ibm_kingston_calibrations_<time>.csv.
    name = re.search(r"(?<![a-z])(ibmq?)[_ -]((?:\d+_)?(?!calib)[a-z]+)", path.stem.lower())
    figures = Figures("_".join(name.groups()) if name else "")
    figures.doubts += table.check_end(rows)
    for row in rows:
        table.add(row, figures)
    if unlisted := sorted({q for _, qubits in figures.gates for q in qubits} - set(figures.qubits)):
        named = ", ".join(map(str, unlisted[:5])) + ", ..." * (len(unlisted) > 5)
        figures.doubts.append(f"links lead to qubits that have no row ({named}) and are left out")
    links = [gate for (kind, _), gate in figures.gates.items() if kind in LINK_GATES]
    if len(rows) > 1 and all(gate.error == 1 for gate in links):
        raise ValueError("no link has both an error below 1 and a length")
    return figures


def _is_note(row: Row) -> bool:
    """Whether a row has only one cell, which is not the start of a row that was cut short."""
    return sum(map(bool, row.cells)) == 1 and not (
        row.unended and row.cells[0].lstrip("Qq").isdigit()
    )


class _Table:
    """Reads the cells of rows by what their columns mean."""

    def __init__(self, header: Row, rows: list[Row]) -> None:
        self.columns = _columns(header.cells)
        self.width = max(k + 1 for k, cell in enumerate(header.cells) if cell)
        self.mark = spreadsheet.decimal_mark(
            self._cell(r, key) for r in rows for key in self.columns
        )
        links = {
            "CZ error, ECR error or CNOT error": LINK_GATES,
            "Gate length (ns)": ["link_length"],
        }
        needed = {**_NEEDED, **(links if len(rows) > 1 else {})}
        if missing := [name for name, keys in needed.items() if not set(keys) & set(self.columns)]:
            raise ValueError(f"it has no column {', and no column '.join(map(repr, missing))}")

    def check_end(self, rows: list[Row]) -> list[str]:
        """Refuse a last row that was cut short, and return the doubt if it may have been."""
        *others, last = rows
        if len(last.cells) < self.width:
            fault = f"line {last.line} has {len(last.cells)} of the {self.width} cells"
            # Some spreadsheets leave out the empty cells at the end of a row.
            if last.unended and all(len(row.cells) >= self.width for row in others):
                raise ValueError(f"it is cut short: {fault}")
            return [f"{fault}, and no line ending"] * last.unended

        def last_figure(row: Row) -> str:
            return "".join(row.cells[self.width - 1 : self.width]).rpartition(":")[2]

        is_used = any(column.place == len(last.cells) - 1 for column in self.columns.values())
        if (
            last.unended
            and not last.quoted
            and is_used
            and last_figure(last) not in map(last_figure, others)
        ):
            return [f"it ends in {last.cells[-1][-40:]!r} on line {last.line}, with no line ending"]
        return []

    def add(self, row: Row, figures: Figures) -> None:
        """Enter one qubit's row in ``figures``."""
        if any(row.cells[self.width :]):
            raise ValueError(
                f"line {row.line} has more cells than the header; a decimal comma or a list of "
                "links may have been split in two"
            )
        qubit = self._qubit(row, first=not figures.qubits)
        if qubit in figures.qubits:
            raise ValueError(f"line {row.line} lists qubit {qubit} a second time")
        scalars = self.columns.keys() - {"qubit", "operational", "link_length", *LINK_GATES}
        values = {
            key: value
            for key in sorted(scalars)
            if (value := self._number(row, key, self._cell(row, key), self.mark)) is not None
        }
        pulse, sx = values.pop("pulse_length", None), values.pop("sx", None)
        figures.gates["sx", (qubit,)] = Gate(pulse, sx)
        # IBM derives the errors of both pulses from one experiment.
        figures.gates["x", (qubit,)] = Gate(pulse, values.pop("x", sx))
        if "measure" in values:
            values.setdefault("readout_error", values.pop("measure"))
        figures.qubits[qubit] = values
        figures.gates.update(self._link_gates(row, qubit))
        state = self._cell(row, "operational").lower()
        if state in _NO:
            figures.faulty.add(qubit)
        elif state and state not in _YES:
            raise self._fault(row, "operational", "is neither Yes nor No")

    def _cell(self, row: Row, key: str) -> str:
        column = self.columns.get(key)
        cell = row.cells[column.place] if column and column.place < len(row.cells) else ""
        return "" if cell.lower() in _BLANKS else cell

    def _fault(self, row: Row, key: str, fault: str) -> ValueError:
        where = f"line {row.line}, column {self.columns[key].heading!r:.60}"
        return ValueError(f"{where}: {self._cell(row, key)!r:.80} {fault}")

    def _qubit(self, row: Row, *, first: bool) -> int:
        cell = self._cell(row, "qubit")
        # Some of IBM's files leave the 0 of the first qubit out.
        if first and not cell and self._cell(row, "T1")[:1].isdigit():
            return 0
        value = spreadsheet.number(cell.lstrip("Qq"), self.mark)
        if value is None or not 0 <= value < MAX_LISTED_QUBITS or value % 1:
            raise self._fault(row, "qubit", f"is not a qubit's number below {MAX_LISTED_QUBITS}")
        return int(value)

    def _number(self, row: Row, key: str, text: str, mark: str) -> float | None:
        if text.lower() in _BLANKS:
            return None
        exact = spreadsheet.number(text, mark)
        if exact is None:
            fault = f"is not a number with the file's decimal mark {self.mark!r}. {_AS_TEXT}"
            raise self._fault(row, key, fault)
        value = float(exact.scaleb(0 if text.endswith("%") else self.columns[key].power))
        if not 0 <= value <= _LONGEST.get(key, 1):
            what = "a time that a qubit can have" if key in _LONGEST else "a probability"
            fault = f"is not {what}; check its unit, and whether it has lost its decimal mark"
            raise self._fault(row, key, fault)
        return value

    def _links(self, row: Row, key: str, qubit: int) -> dict[tuple[int, int], float | None]:
        cell, links = self._cell(row, key).lower().removeprefix("'"), {}
        position = 0
        while position < len(cell):
            if (match := _LINK.match(cell, position)) is None:
                fault = "is not a list of links such as '1:0.002;3:0.004'; a spreadsheet may have "
                raise self._fault(row, key, f"{fault}taken it for a time of day. {_AS_TEXT}")
            pair = int(match[1] or qubit), int(match[2])
            if qubit not in pair or pair[0] == pair[1] or max(pair) >= MAX_LISTED_QUBITS:
                raise self._fault(row, key, f"names {pair}, which is no link of qubit {qubit}")
            links[pair] = self._number(row, key, match[3].replace(",", "."), ".")
            position = match.end()
        return links

    def _link_gates(self, row: Row, qubit: int) -> Iterator[tuple[Any, Gate]]:
        lengths = self._links(row, "link_length", qubit)
        gates = [name for name in LINK_GATES if name in self.columns]
        for name in gates:
            errors = self._links(row, name, qubit)
            if lacking := [pair for pair in errors if errors[pair] and pair not in lengths]:
                fault = f"has no length for the link {lacking[0]}. {_AS_TEXT}"
                raise self._fault(row, "link_length", fault)
            # A link with a length but no error has failed its calibration. IBM's API says 1.
            for pair in lengths if len(gates) == 1 else errors.keys() & lengths.keys():
                error = errors.get(pair)
                yield (name, pair), Gate(lengths[pair], 1.0 if error is None else error)


def _split_unit(heading: str) -> tuple[str, str]:
    """A heading's letters and digits, and its unit or ""."""
    # Whatever a code page has made of µ, it is not an ASCII letter.
    text = re.sub(r"(?:\?|[^\x00-\x7f\s])+(?=s[\])]?$)", "u", heading.strip("'\" ")).lower()
    match = re.fullmatch(r"(.*)(?:[\s_(\[]([mun]?s|%)|[(\[](\w+)(?=[\])]))[\])]?\W*", text, re.S)
    stem, unit = (match[1], match[2] or match[3]) if match else (text, "")
    return re.sub("[^a-z0-9]", "", stem), unit


def _meaning(heading: str) -> str | None:
    stem = _split_unit(heading[:200])[0]
    return next((key for key, pattern in _HEADINGS.items() if re.fullmatch(pattern, stem)), None)


def _columns(headings: list[str]) -> dict[str, _Column]:
    columns: dict[str, _Column] = {}
    for place, heading in enumerate(headings):
        if (key := _meaning(heading)) is None:
            continue
        if key in columns:
            raise ValueError(f"the columns {columns[key].heading!r} and {heading!r} mean the same")
        unit = _split_unit(heading[:200])[1]
        if key in _LONGEST and unit not in _UNITS:
            raise ValueError(f"the heading {heading!r} needs its unit: (s), (ms), (us) or (ns)")
        power = _UNITS[unit] if key in _LONGEST else -2 * (unit == "%")
        columns[key] = _Column(place, heading, power)
    return columns
