"""Draw the README's picture of error detection: python docs/make_detection.py POLICY.rlqec.

The policy is the one that ``qiskit-rlqec detect fake_kingston`` saves.
"""

import argparse
from pathlib import Path

from qiskit_rlqec import Policy, acceptance_curve

PICTURE = Path(__file__).with_name("images") / "detection.png"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", type=Path)
    policy = Policy.load(parser.parse_args().policy)
    curve = acceptance_curve(policy.problem, policy=policy)
    print(curve)
    curve.plot().savefig(PICTURE, dpi=150)


if __name__ == "__main__":
    main()
