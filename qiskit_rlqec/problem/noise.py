"""The noise that acts on the qubits between actions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from . import checks, levels, lindblad
from .assignment import SetOnce
from .caching import kept
from .channels import Channel, twirled
from .levels import Dims
from .limits import MAX_CHANNEL_QUBITS, MAX_CLIFFORD_QUBITS, MAX_DENSE_QUBITS
from .readers.channels import read_step_noise
from .readers.generators import catches_mesolve_order, read_generator
from .readers.subsystems import in_words, read_dims
from .readers.tables import unlabelled
from .slow import levels as gaussian_levels
from .slow.steps import JointStep, evolve
from .slow.variables import HiddenVariable, check_size

PerQubit = float | Sequence[float]


class Noise(SetOnce):
    """Noise on a few qubits or oscillators: a Lindbladian or a step's channel, and slow noise.

    Noises of the same kind and size add: ``Noise.bit_flip(...) + Noise(H=...)``. Slow noise
    (:meth:`telegraph` and :meth:`quasi_static`) adds to either kind.

    Args:
        c_ops: QuTiP collapse operators or dissipators, each on all the qubits. Tensor factor k is
            qubit k, or subsystem k if it has more than two levels.
        H: A QuTiP Hamiltonian, in radians per unit of time, or a Liouvillian. Both take every
            constant form that ``qutip.mesolve`` does, but here ``c_ops`` comes first.
        num_qubits: The number of qubits, if no operator tells it.
        dims: The levels of each subsystem, if no operator tells them. Operators with the dims [4],
            [8], ... are read as an oscillator's if one of them looks like a, a†, a² or a†a, and
            otherwise as products of qubits.

    Attributes:
        hidden: The independent classical variables behind the slow noise; empty without any.

    Example:
        >>> Noise.bit_flip(1e-3, num_qubits=2) + Noise.telegraph([0.02, 0.01], rate=2e-3)
        <Noise on 2 qubits: 2 collapse operators and 1 hidden variable>
    """

    _SET_ONCE = ("terms", "step_channels", "hidden")
    _NEVER_SET = ("c_ops", "H", "num_qubits", "dims")

    @catches_mesolve_order
    def __init__(
        self,
        c_ops: Any = None,
        H: Any = None,
        *,
        num_qubits: int | None = None,
        dims: Sequence[int] | None = None,
    ) -> None:
        if num_qubits is not None and dims is not None:
            raise ValueError("give num_qubits or dims, not both")
        given = None if dims is None else read_dims("dims", dims)
        if num_qubits is not None:
            given = (2,) * _num_qubits(num_qubits)
        self._assign(*read_generator(c_ops, H, given), (), ())

    def _assign(
        self,
        dims: Dims | None,
        terms: Iterable[lindblad.Term],
        fixed: Iterable[Channel],
        hidden: Iterable[HiddenVariable],
    ) -> None:
        self._dims = dims
        self.terms = tuple(terms)
        self.step_channels = tuple(fixed)
        checks.integer("the number of channels", len(self.step_channels), limit=lindblad.MAX_TERMS)
        widest = MAX_DENSE_QUBITS if levels.has_levels(dims) else MAX_CHANNEL_QUBITS
        self._groups = lindblad.commuting_groups(self.terms, widest)
        self.hidden = tuple(hidden)
        if self.hidden:
            check_size(self.hidden, self.num_qubits or 1)
        self._propagators: dict[tuple[int, float], tuple[Channel, ...]] = {}

    @classmethod
    def from_parts(
        cls,
        size: int | None,
        terms: Iterable[lindblad.Term] = (),
        fixed: Iterable[Channel] = (),
        hidden: Iterable[HiddenVariable] = (),
        *,
        dims: Dims | None = None,
    ) -> Noise:
        """The noise made of these Lindblad terms, channels for one step, and hidden variables.

        :meta private:
        """
        noise = cls.__new__(cls)
        noise._assign(dims or ((2,) * size if size else None), terms, fixed, hidden)
        return noise

    @classmethod
    def from_channel(cls, channel: Any, *, dims: Sequence[int] | None = None) -> Noise:
        """The noise whose effect over one step is ``channel``.

        Args:
            channel: From QuTiP (tensor factor k is qubit k), a superoperator, a unitary or a list
                of Kraus operators. From Qiskit (qubit k is qubit k), a channel such as ``Kraus``,
                Aer's ``QuantumError``, a ``PauliLindbladMap`` or a ``PauliLindbladError``. One
                that is unphysical by up to 1e-4, as after rounding, is repaired.
            dims: The levels of each subsystem, where a QuTiP channel's own dims are just [4],
                [8], ... Those are read as an oscillator's if level n decays n times as fast as
                level 1, and otherwise as qubits.
        """
        given = None if dims is None else read_dims("dims", dims)
        found, factors = read_step_noise("channel", channel, given)
        return cls.from_parts(None, fixed=factors, dims=found)

    @classmethod
    def bit_flip(cls, rate: PerQubit, *, num_qubits: int | None = None) -> Noise:
        """X errors at ``rate`` per unit of time: one rate for each qubit, or one for all."""
        return cls._independent(_per_qubit("rate", rate, num_qubits), [qutip.sigmax()])

    @classmethod
    def phase_flip(cls, rate: PerQubit, *, num_qubits: int | None = None) -> Noise:
        """Z errors at ``rate`` per unit of time: one rate for each qubit, or one for all."""
        return cls._independent(_per_qubit("rate", rate, num_qubits), [qutip.sigmaz()])

    @classmethod
    def depolarizing(cls, rate: PerQubit, *, num_qubits: int | None = None) -> Noise:
        """X, Y and Z errors, each at a third of ``rate``: one for each qubit, or one for all."""
        jumps = [p / math.sqrt(3) for p in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]
        return cls._independent(_per_qubit("rate", rate, num_qubits), jumps)

    @classmethod
    def amplitude_damping(cls, rate: PerQubit, *, num_qubits: int | None = None) -> Noise:
        """Decay from 1 to 0 at ``rate`` = 1 / T1: one rate for each qubit, or one for all."""
        return cls._independent(_per_qubit("rate", rate, num_qubits), [qutip.destroy(2)])

    @classmethod
    def thermal_relaxation(
        cls, t1: PerQubit, t2: PerQubit, *, num_qubits: int | None = None
    ) -> Noise:
        """Decay to 0 in time ``t1``, and loss of coherence in time ``t2`` (at most 2 ``t1``).

        Each is one time for each qubit, or one for all. ``t1`` may be infinite.
        """
        if num_qubits is None:
            num_qubits = next((np.size(t) for t in (t1, t2) if _is_list(t)), None)
        time = partial(checks.positive, infinite=True)
        decay = 1 / np.array(_per_qubit("t1", t1, num_qubits, time))
        dephasing = 1 / np.array(_per_qubit("t2", t2, num_qubits, time)) - decay / 2
        if (excess := dephasing < -1e-12 * decay).any():
            raise ValueError(
                f"t2 must be at most 2 t1, but is not on qubit {np.argmax(excess)}; for decay "
                "alone, give t2 = 2 t1"
            )
        return cls.amplitude_damping(decay.tolist()) + cls.phase_flip(
            (np.maximum(dephasing, 0) / 2).tolist()
        )

    @classmethod
    def correlated_dephasing(cls, moments: Sequence[float], t_single: float) -> Noise:
        """One fluctuating field that turns qubit k about Z in proportion to ``moments[k]``.

        On its own, qubit 0 would lose its coherence as exp(-2 t / ``t_single``).
        """
        listed = checks.items("moments", unlabelled("moments", moments), "numbers")
        size = checks.integer("len(moments)", len(listed), minimum=1, limit=MAX_CLIFFORD_QUBITS)
        values = [checks.real(f"moments[{k}]", moment) for k, moment in enumerate(listed)]
        if values[0] == 0:
            raise ValueError("moments[0] must not be zero: t_single is the lifetime of qubit 0")
        root = math.sqrt(checks.positive("t_single", t_single, infinite=True))
        field: qutip.Qobj = sum(
            moment / values[0] * qutip.expand_operator(qutip.sigmaz(), dims=[2] * size, targets=k)
            for k, moment in enumerate(values)
        )
        # Scale outside QuTiP, which drops small entries.
        matrix = sparse.diags_array(field.diag().astype(complex) / root).tocsr()
        return cls.from_parts(size, lindblad.local_terms(matrix, is_jump=True))

    @classmethod
    def telegraph(cls, couplings: Sequence[float], rate: float) -> Noise:
        """A hidden two-level fluctuator: H = s(t) Σ_k ``couplings[k]`` Z_k / 2.

        The one s = ±1 that all the qubits share starts at random. Add several telegraphs for
        independent fluctuators; each doubles the work of a step.

        Args:
            couplings: One for each qubit, in radians per unit of time.
            rate: How often s flips, each way, per unit of time.
        """
        listed = checks.items(
            "couplings", unlabelled("couplings", couplings), "numbers, one for each qubit"
        )
        size = checks.integer("len(couplings)", len(listed), minimum=1, limit=MAX_CLIFFORD_QUBITS)
        row = np.array([checks.real(f"couplings[{k}]", value) for k, value in enumerate(listed)])
        rates = checks.non_negative("rate", rate) * (1 - np.eye(2))
        variable = HiddenVariable(np.array([row, -row]), np.full(2, 0.5), rates)
        return cls.from_parts(size, hidden=[variable] if row.any() else [])

    @classmethod
    def quasi_static(
        cls, t2_star: PerQubit, *, num_qubits: int | None = None, levels: int | None = None
    ) -> Noise:
        """On each qubit its own random detuning, fixed for a run: Ramsey decay exp(-(t / T2*)²).

        A few levels stand for each normal distribution. A :class:`Problem` chooses them for its
        duration, so that they follow the decay to 0.001 if that is cheap and otherwise to 0.01,
        and warns if the limit on hidden values does not allow it.

        Args:
            t2_star: One time for each qubit, or one for all. Infinity leaves a qubit out.
            num_qubits: The number of qubits, if ``t2_star`` is one number.
            levels: The number of levels of each qubit, to fix it yourself.
        """
        times = _per_qubit("t2_star", t2_star, num_qubits, partial(checks.positive, infinite=True))
        if min(times) < 1e-100:
            raise ValueError(f"t2_star is too small, at {min(times):.3g}")
        count = 2
        if levels is not None:
            count = checks.integer("levels", levels, minimum=2, limit=gaussian_levels.MAX_LEVELS)
        hidden = [
            gaussian_levels.gaussian_variable(k, len(times), time, count, 0.0, adapts=not levels)
            for k, time in enumerate(times)
            if math.isfinite(time)
        ]
        return cls.from_parts(len(times), hidden=hidden)

    @classmethod
    def _independent(cls, rates: Sequence[float], jumps: Sequence[qutip.Qobj]) -> Noise:
        terms = [
            lindblad.Term((qubit,), math.sqrt(rate) * jump.full(), is_jump=True)
            for qubit, rate in enumerate(rates)
            for jump in jumps
            if rate > 0
        ]
        return cls.from_parts(len(rates), terms)

    @property
    def dims(self) -> tuple[int, ...] | None:
        """The levels of each subsystem; None for a bare ``Noise()``, which fits any qubits."""
        return self._dims

    @property
    def num_qubits(self) -> int | None:
        """The number of qubits, or of those that hold the levels; None for a bare ``Noise()``."""
        return None if self._dims is None else levels.count_qubits(self._dims)

    @property
    def c_ops(self) -> list[qutip.Qobj]:
        """The collapse operators, as ``qutip.mesolve`` takes them; none for a channel."""
        return [term.to_qobj(self._dims or (2,)) for term in self.terms if term.is_jump]

    @property
    def H(self) -> qutip.Qobj:
        """The constant Hamiltonian, up to a multiple of the identity; zero if there is none."""
        dims = self._dims or (2,)
        parts = (term.to_qobj(dims) for term in self.terms if not term.is_jump)
        return sum(parts, qutip.qzero(list(dims)))

    def twirled(self, *, dt: float | None = None) -> Noise:
        """The Pauli twirl, which the fast engine follows on up to 12 qubits.

        It is an approximation: it forgets that decay has a direction, and that coherent errors add
        up. Each collapse operator Σ c_P P becomes the Pauli errors P, at the rates |c_P|². For T1
        and T2 that is the twirl of the channel of any duration.

        Example:
            >>> Noise.thermal_relaxation(t1=100, t2=100, num_qubits=8).twirled()
            <Noise on 8 qubits: 24 collapse operators>

        Args:
            dt: Twirl the channel of a step of this duration instead. The result is a channel, and
                includes the errors that a Hamiltonian makes in that time.

        Warns:
            UserWarning: If a Hamiltonian is left out, or there is slow noise, which stays as it is.
        """
        if levels.has_levels(self._dims):
            raise ValueError(f"only noise on qubits has a Pauli twirl, but this is {self!r}")
        if self.hidden:
            checks.warn("slow noise has no Pauli twirl and is kept, so it needs the dense engine")
        if dt is None and not all(term.is_jump for term in self.terms):
            checks.warn(
                "the twirl of a Hamiltonian has no rate, so it is left out; twirled(dt=...) keeps "
                "the errors that it makes in a step"
            )
        fixed = self.step_channels if dt is None else self.channels(checks.positive("dt", dt))
        terms = lindblad.twirled_terms(self.terms) if dt is None else []
        return self.from_parts(self.num_qubits, terms, twirled(fixed), self.hidden)

    def channels(self, duration: float) -> tuple[Channel, ...]:
        """The local channels of one step, in the order in which they act, without slow noise.

        :meta private:
        """
        return self._channels(range(len(self._groups)), duration)

    def _channels(self, groups: Iterable[int], duration: float) -> tuple[Channel, ...]:
        found = list(self.step_channels)
        for group in groups:
            if (group, duration) not in self._propagators:
                whole = lindblad.propagator(self._groups[group], duration)
                is_padded = levels.has_levels(self._dims)
                self._propagators[group, duration] = (whole,) if is_padded else whole.factors()
            found += self._propagators[group, duration]
        return tuple(found)

    @kept
    def joint_step(self, duration: float) -> JointStep:
        """One step of all the noise, in place of :meth:`channels` where there is slow noise.

        :meta private:
        """
        apart, hidden = evolve(self._groups, self.hidden, duration)
        return JointStep(self._channels(apart, duration), hidden)

    def with_hidden(self, hidden: Iterable[HiddenVariable]) -> Noise:
        """The same fast noise with other hidden variables, or with none.

        :meta private:
        """
        if (variables := tuple(hidden)) == self.hidden:
            return self
        other = self.from_parts(None, self.terms, self.step_channels, variables, dims=self._dims)
        other._propagators = self._propagators
        return other

    def lasting(self, duration: float) -> Noise:
        """The noise with quasi-static levels that hold for ``duration``; itself if they do.

        :meta private:
        """
        return self.with_hidden(gaussian_levels.lasting(self.hidden, duration))

    def __add__(self, other: Noise) -> Noise:
        if not isinstance(other, Noise):
            return NotImplemented
        if self._dims and other._dims and self._dims != other._dims:
            raise ValueError(
                f"cannot add noise on {in_words(self._dims)} to noise on {in_words(other._dims)}"
            )
        terms, fixed = self.terms + other.terms, self.step_channels + other.step_channels
        if terms and fixed:
            raise ValueError("cannot add a channel to a Lindbladian: only the second has a rate")
        # A variable in both operands counts twice, as two independent ones.
        hidden = self.hidden + other.hidden
        return self.from_parts(None, terms, fixed, hidden, dims=self._dims or other._dims)

    def __repr__(self) -> str:
        jumps = sum(term.is_jump for term in self.terms)
        parts = [f"{jumps} collapse operator{'s' * (jumps > 1)}"] if jumps else []
        parts += ["a Hamiltonian"] if jumps < len(self.terms) else []
        parts += ["a channel"] if self.step_channels else []
        count = len(self.hidden)
        parts += [f"{count} hidden variable{'s' * (count > 1)}"] if count else []
        size = in_words(self._dims) if self._dims else "any qubits"
        return f"<Noise on {size}: {' and '.join(parts) or 'none'}>"


def _num_qubits(value: Any) -> int:
    return checks.integer("num_qubits", value, minimum=1, limit=MAX_CLIFFORD_QUBITS)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _per_qubit(
    name: str,
    value: Any,
    num_qubits: int | None,
    check: Callable[[str, Any], float] = checks.non_negative,
) -> list[float]:
    value = unlabelled(name, value)
    if not _is_list(value):
        number = check(name, value)
        if num_qubits is None:
            raise ValueError(f"give num_qubits, or one {name} for each qubit")
        return [number] * _num_qubits(num_qubits)
    checks.integer(f"len({name})", len(value), minimum=1, limit=MAX_CLIFFORD_QUBITS)
    if num_qubits is not None and _num_qubits(num_qubits) != len(value):
        raise ValueError(f"{name} has {len(value)} entries, but there are {num_qubits} qubits")
    return [check(f"{name}[{qubit}]", entry) for qubit, entry in enumerate(value)]
