"""The files that the command writes: checked before the work, and saved whatever happens."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from qiskit import QuantumCircuit

from ..paths import PathLike, as_path, real_path, same_file
from ..storage.atomic import check_writable, write_atomically
from ..storage.container import SUFFIX
from .messages import FAILED, explain, tell

POLICY = Path(f"policy{SUFFIX}")
_FORMATS = {".qpy": "qpy", ".qasm": "qasm3", ".qasm3": "qasm3"}


def check_distinct(
    outputs: Mapping[str, PathLike | None], inputs: Mapping[str, Sequence[PathLike | None]]
) -> None:
    """Raise ValueError if one of ``outputs`` is another, or one of ``inputs``. Keys are options."""
    written = [(name, path) for name, path in outputs.items() if path is not None]
    read = [(name, path) for name, paths in inputs.items() for path in paths if path]
    for (one, first), (other, second) in itertools.chain(
        itertools.combinations(written, 2), itertools.product(written, read)
    ):
        if same_file(as_path(one, first), as_path(other, second)):
            raise ValueError(f"{one} and {other} must be different files, but both are {first}")


def check_csv(path: str, directory: str, *, overwrite: bool) -> None:
    """Raise now if a sweep into ``directory`` could not write its table to ``path`` afterwards."""
    from ..sweeps.scheduling import open_folder

    target, folder = real_path("--csv", path), real_path("--directory", directory)
    if folder.is_relative_to(target):
        raise ValueError(f"--csv {path} would be a folder, since --directory is {directory}")
    if target.parent == folder and target.suffix == SUFFIX:
        raise ValueError(f"--csv must not end in {SUFFIX}, as the policies in --directory do")
    # The file's folder may be one that only the sweep makes.
    if not target.parent.exists() and folder.is_relative_to(target.parent):
        open_folder(directory)
    check_writable(path, overwrite=overwrite)


def circuit_format(path: str, advice: str = "") -> str:
    """The format that a file's suffix asks for."""
    if (kind := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"cannot tell the format of {path}: use .qpy or .qasm{advice}")
    return kind


def circuit_bytes(circuit: QuantumCircuit | list[QuantumCircuit], kind: str) -> bytes:
    """A circuit as QPY or OpenQASM 3, or several as QPY."""
    from qiskit import qasm3, qpy

    if kind == "qasm3":
        return str(qasm3.dumps(circuit)).encode()
    qpy.dump(circuit, content := io.BytesIO())
    return content.getvalue()


def free_names(path: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Those of policy.rlqec, policy-2.rlqec, ..., or the like, that may be written."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    names = itertools.chain([path], numbered)
    return (name for name in names if overwrite or not os.path.lexists(name))


def save_policy(
    path: PathLike, content: bytes, *, overwrite: bool, chosen: bool
) -> tuple[PathLike, int]:
    """Write to ``path``, or failing that anywhere. Returns where, and the exit status.

    ``chosen`` says whether the user named the path.
    """
    try:
        write_atomically(path, content, overwrite=overwrite)
    except OSError as error:
        # Two bare runs in one folder may pick the same name; that is nobody's mistake.
        if isinstance(error, FileExistsError) and not chosen:
            return _save_elsewhere(content), 0
        tell(f"error: {explain(error)}")
        return _save_elsewhere(content), FAILED
    return path, 0


def _save_elsewhere(content: bytes) -> Path:
    """Under a free name in the working folder, or else in the system's temporary one."""
    with contextlib.suppress(OSError):
        return _save_under_free_name(Path(), content)
    return _save_under_free_name(Path(tempfile.mkdtemp(prefix="qiskit-rlqec-")), content)


def _save_under_free_name(folder: Path, content: bytes) -> Path:
    for path in free_names(folder / POLICY):
        with contextlib.suppress(FileExistsError):
            write_atomically(path, content, overwrite=False)
            break
    return path
