"""Every way to write a code gives the same one, and a wrong one is refused."""

import numpy as np
import pytest
import scipy.sparse
import stim
from qiskit.quantum_info import Pauli, PauliList, random_clifford

from qiskit_rlqec.problem import paulis
from qiskit_rlqec.problem.readers.stabilizers import read_stabilizers


@pytest.mark.parametrize("seed", range(5))
def test_all_forms_of_a_random_code_agree(seed):
    clifford = random_clifford(5, seed=seed)
    labels, tableau = clifford.to_labels(mode="S")[:4], clifford.stab[:4]
    strings = [
        stim.PauliString.from_numpy(xs=row[:5], zs=row[5:10], sign=-1 if row[10] else 1)
        for row in tableau
    ]
    sparse = [
        str(s)[0] + "*".join(f"{'IXYZ'[s[q]]}{q}" for q in s.pauli_indices()) for s in strings
    ]
    code = read_stabilizers(PauliList(labels), 6)
    assert code.signs == tuple(s.sign for s in strings)
    assert code.strings[0] == paulis.pack(("IXYZ"[p], q) for q, p in enumerate(strings[0]))
    forms = [
        labels,
        strings,
        list(map(str, strings)),
        sparse,
        tableau,
        tableau.astype(int).tolist(),
    ]
    for form in [*forms, scipy.sparse.csr_matrix(tableau)]:
        assert read_stabilizers(form, 6) == code
    assert read_stabilizers(tableau[:, :10], 6) == code._replace(signs=(1,) * 4)


def test_stims_strings_may_differ_in_length():
    code = read_stabilizers([stim.PauliString("-XZ"), stim.PauliString("Z1*Y2")], 3)
    assert code == read_stabilizers(["-IZX", "YZI"], 3)


def test_text_that_both_tools_write_gets_a_warning_where_the_order_matters():
    read_stabilizers(["+ZZ"], 2)
    with pytest.warns(UserWarning, match="read as Qiskit labels"):
        assert read_stabilizers(["+XZ"], 2).strings == (paulis.pack([("Z", 0), ("X", 1)]),)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (["ZZ_", "ZZI"], "write them all one way"),
        (["ZZ_", "_QZ"], r"stabilizers\[1\] must be text such as"),
        (["Z0*Z999999999"], "is on 1000000000 qubits"),
        ([stim.PauliString("iZZ")], "must be Hermitian"),
        (stim.PauliString("ZZ"), "a single Pauli string"),
        (Pauli("ZZ"), "a single Pauli string"),
        ([[1, 1, 0], [0, 1, 1]], r"do not commute. A check matrix is read as \[X \| Z\]"),
        ([[0, 0, 2, 1]], "0s and 1s"),
        ((np.ones((1, 4)), np.ones((2, 4))), "block_diag"),
        (np.zeros((2, 20)), "is on 10 qubits; the problem has 4"),
    ],
)
def test_bad_codes(code, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_stabilizers(code, 4)
