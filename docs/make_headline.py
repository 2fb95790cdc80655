"""Draw the README's picture from a saved policy: python docs/make_headline.py POLICY.rlqec."""

import argparse
import io
from pathlib import Path

from PIL import Image

from qiskit_rlqec import Policy, analysis, baselines, plots

PICTURE = Path(__file__).with_name("images") / "headline.png"


def rendered(figure):
    """The figure as an image."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=120)
    return Image.open(file).convert("RGB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", type=Path)
    policy = Policy.load(parser.parse_args().policy)
    problem = policy.problem
    run = plots.gate_sequence(analysis.trajectory(policy, surprise_at=10), stop=25)
    rivals = [baselines.idle(problem), baselines.encode_only(problem), baselines.strongest(problem)]
    curves = plots.information(policy, baselines=rivals)
    curves.set_size_inches(run.get_figwidth(), 3.2)

    top, bottom = rendered(run), rendered(curves)
    both = Image.new("RGB", (top.width, top.height + bottom.height))
    both.paste(top)
    both.paste(bottom, (0, top.height))
    PICTURE.parent.mkdir(exist_ok=True)
    both.quantize(256, method=Image.Quantize.MAXCOVERAGE).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
