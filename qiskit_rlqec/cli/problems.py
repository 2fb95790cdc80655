"""From the command's options to problems and backends."""

from __future__ import annotations

import functools
import itertools
import re
from argparse import Namespace
from typing import Any

from ..extras import require
from ..paths import as_path
from ..policy import Policy
from ..problem import checks, scenarios
from ..problem.problem import Problem
from .options import SCENARIOS, flag, given

_ALL_OPTIONS = tuple(dict.fromkeys(itertools.chain(*SCENARIOS.values())))


def read_problems(options: Namespace, start: Policy | None) -> dict[str, Problem]:
    """One problem for each combination of the values given, named after them."""
    axes = given(options, *_ALL_OPTIONS)
    if start is not None and not axes and options.scenario is None:
        return {"start": start.problem}
    scenario = options.scenario or _implied_scenario(axes)
    for name in axes:
        if name not in SCENARIOS[scenario]:
            homes = " or ".join(other for other, names in SCENARIOS.items() if name in names)
            raise ValueError(f"{flag(name)} belongs to the scenario {homes}, not to {scenario}")
    if scenario == "device":
        if missing := [flag(name) for name in SCENARIOS[scenario][:3] if name not in axes]:
            raise ValueError(f"a device needs {' and '.join(missing)}")
        build: Any = functools.partial(_from_backend, functools.cache(read_backend))
    else:
        build = getattr(scenarios, scenario.replace("-", "_"))
    axes = given(options, *SCENARIOS[scenario])
    problems = {}
    for values in itertools.product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        name = " ".join(f"{key}={_spelled(value)}" for key, value in chosen.items())
        problems[name or scenario] = build(**chosen)
    return problems


def read_backend(text: str, option: str = "--backend") -> Any:
    """The calibration in a file, or else the fake backend of that name."""
    from ..problem.devices.calibration_file import read_calibration

    path = as_path(option, text)
    if path.exists() or not re.fullmatch(r"\w+", text):
        return read_calibration(path)
    provider = require("qiskit_ibm_runtime.fake_provider", "ibm")
    classes = (getattr(provider, name) for name in dir(provider))
    fakes = {fake.backend_name: fake for fake in classes if getattr(fake, "backend_name", None)}
    # FakeKingston and FakeManilaV2 are fake_kingston and fake_manila.
    name = re.sub(r"^fake_?(\w+?)(v2)?$", r"fake_\1", text.lower())
    if name in fakes:
        return fakes[name]()
    advice = "give a calibration CSV, or a fake backend's name such as fake_kingston"
    if (snapshot := f"fake_{name.split('_')[-1]}") in fakes:
        advice = f"give that device's calibration CSV, or {snapshot} for an old snapshot of it"
    raise ValueError(f"{option} {checks.printable(text)} is no file and no fake backend; {advice}")


def _implied_scenario(axes: dict[str, Any]) -> str:
    """The scenario of an option that only it has; bit flips if there is no such option."""
    usual = SCENARIOS["bit-flip"]
    implied = (name for name, own in SCENARIOS.items() if set(own).difference(usual) & set(axes))
    return next(implied, "bit-flip")


def _from_backend(read: Any, *, backend: str, **options: Any) -> Problem:
    if len(options.get("t2_star", ())) == 1:
        options["t2_star"] = options["t2_star"][0]
    return Problem.from_backend(read(backend), **options)


def _spelled(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_spelled, value))
    return str(value).removesuffix(".0")
