import subprocess
import sys

SCRIPT = """
import sys
import qiskit_rlqec.validation.verdict
from qiskit_rlqec.validation.validate import validate as from_its_module
from qiskit_rlqec.validation import Comparison, Estimate, Report, Tally, validate
assert validate is from_its_module is qiskit_rlqec.validate
assert all(isinstance(kind, type) for kind in (Comparison, Estimate, Report, Tally))
assert not {"qiskit_aer", "torch"} & sys.modules.keys()
"""


def test_the_package_exports_the_function_and_its_results_without_loading_aer():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
