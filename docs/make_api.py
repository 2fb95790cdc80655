"""Write docs/api.md from the docstrings: python docs/make_api.py."""

import functools
import inspect
import pkgutil
import re
import textwrap
from pathlib import Path

import qiskit_rlqec

PAGE = Path(__file__).with_name("api.md")
# Public, but not at the top of the package.
ELSEWHERE = ["sweeps:write_csv"]
# What the public functions return, and the parts of that. Users never make these themselves.
RESULTS = [
    "control.scoring.exact:Score",
    "control.controller:Controller",
    "learning.progress:Progress",
    "validation.report:Report",
    "validation.report:Estimate",
    "validation.report:Tally",
    "validation.report:Comparison",
    "validation.verdict:Verdict",
    "validation.verdict:Rating",
    "experiments:Analysis",
    "experiments:Estimate",
    "experiments:StateEstimate",
    "experiments:Comparison",
    "tradeoff:AcceptanceCurve",
    "problem.devices.device:Device",
    "problem.devices.device:Native",
    "circuits.hardware.rules:Violation",
    "control.stepping:Stepper",
    "control.stepping:ProgramStepper",
    "control.stepping:Correction",
    "learning.student.lstm:Student",
    "analysis:SampledScore",
    "analysis:Trajectory",
    "analysis:HiddenMap",
]
# Sphinx's mark, on a member that other modules use but that is not promised to users.
INTERNAL = ":meta private:"
INTRODUCTION = """\
# API reference

<!-- Made by docs/make_api.py. Edit the docstrings, and run it again. -->

Import these names from `qiskit_rlqec`. What is not on this page is private, and may change."""
PROPERTIES = (property, functools.cached_property)


class Source(str):
    """An annotation that prints as it was written."""

    __repr__ = str.__str__


def signature(name, function):
    """The call with its annotations, laid out as ruff would."""
    # A transpiler pass has a metaclass, which hides the signature of the class itself.
    found = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    parts = []
    for parameter in found.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if parameter.name != "self":
            parts.append(str(parameter.replace(annotation=Source(parameter.annotation))))
    parts = [part.replace("'", '"') for part in parts]
    result = "" if inspect.isclass(function) else f" -> {found.return_annotation}"
    line = f"{name}({', '.join(parts)}){result}"
    if len(line) > 100:
        line = f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){result}"
    return f"```text\n{line}\n```"


def prose(text):
    """Docstring markup as Markdown."""
    return re.sub(r":(?:class|meth|func|attr):`", "`", text).replace("``", "`")


def description(thing):
    """A Google-style docstring, with a list for each section of named entries."""
    if not thing.__doc__:
        return []
    blocks = []
    for block in prose(inspect.cleandoc(thing.__doc__)).split("\n\n"):
        title, _, body = block.partition(":\n")
        if title in ("Args", "Attributes", "Raises", "Warns"):
            entries = (" ".join(e.split()).partition(": ") for e in re.split(r"\n(?= {4}\S)", body))
            listed = "\n".join(f"- `{name}`: {meaning}" for name, _, meaning in entries)
            blocks += [f"**{title.replace('Args', 'Arguments')}**", listed]
        elif title == "Example":
            blocks += ["**Example**", f"```pycon\n{textwrap.dedent(body)}\n```"]
        elif title == "Returns":
            blocks.append(f"**Returns:** {' '.join(body.split())}")
        else:
            blocks.append(block)
    return blocks


def members(name, kind):
    """The public properties and methods that a class itself defines."""
    properties, methods = [], []
    for key, member in vars(kind).items():
        hidden = INTERNAL in (getattr(kind, key, None).__doc__ or "")
        if key.startswith("_") or hidden:
            continue
        if isinstance(member, PROPERTIES):
            properties.append(f"- `{key}`: {' '.join(prose(member.__doc__).split())}")
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            # An override with no docstring is described where it is first defined.
            method = getattr(kind, key)
            if method.__doc__:
                methods += [f"#### {name}.{key}", signature(key, method), *description(method)]
    return (["**Properties**", "\n".join(properties)] if properties else []) + methods


def entry(name, thing, *, called=True):
    """The section for one function or class."""
    blocks = [f"### {name}", *([signature(name, thing)] if called else []), *description(thing)]
    return blocks + (members(name, thing) if inspect.isclass(thing) else [])


def render():
    """The text of the page."""
    public = {name: getattr(qiskit_rlqec, name) for name in qiskit_rlqec.__all__}
    modules = {name: thing for name, thing in public.items() if inspect.ismodule(thing)}
    others = {path.replace(":", "."): find(path) for path in ELSEWHERE}
    results = {result_name(path): find(path) for path in RESULTS}
    groups = {
        "Classes": {name: thing for name, thing in public.items() if inspect.isclass(thing)},
        "Functions": {n: thing for n, thing in public.items() if inspect.isfunction(thing)}
        | others,
    }
    for name, module in modules.items():
        groups[name] = {
            f"{name}.{n}": getattr(module, n) for n in module.__all__ if n not in results
        }
    groups["Result types"] = results

    index, sections = ["| group | names |", "|---|---|"], []
    for title, things in groups.items():
        links = (f"[{n.removeprefix(title + '.')}](#{n.lower().replace('.', '')})" for n in things)
        index.append(f"| {title} | {', '.join(links)} |")
        sections += [f"## {title}", *(description(modules[title]) if title in modules else [])]
        for name, thing in things.items():
            sections += entry(name, thing, called=things is not results)
    return "\n\n".join([INTRODUCTION, "\n".join(index), *sections]) + "\n"


def result_name(path):
    """A type's own name, with its module's if an earlier type has that name."""
    name = path.partition(":")[2]
    first = next(other for other in RESULTS if other.endswith(f":{name}"))
    return name if path == first else path.replace(":", ".")


def find(path):
    """The object at ``module:name`` in the package."""
    return pkgutil.resolve_name(f"qiskit_rlqec.{path}")


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
