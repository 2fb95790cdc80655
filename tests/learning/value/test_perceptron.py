import numpy as np
import pytest
import torch

from qiskit_rlqec.control.search.settings import SETTINGS
from qiskit_rlqec.learning.value.perceptron import Perceptron


# "cpu:0" takes the path of any other device.
@pytest.mark.parametrize("device", ["cpu", "cpu:0"])
def test_it_learns_as_torch_does(device):
    rng, nn, hidden = np.random.default_rng(0), torch.nn, SETTINGS.hidden
    ours = Perceptron(7, rng, device)
    with torch.random.fork_rng():
        layers = nn.Linear(7, hidden), nn.Linear(hidden, hidden), nn.Linear(hidden, 1)
    theirs = nn.Sequential(layers[0], nn.SiLU(), layers[1], nn.SiLU(), layers[2])
    theirs.load_state_dict({name: torch.tensor(array) for name, array in ours.weights().items()})
    adam = torch.optim.Adam(theirs.parameters(), lr=0.01, betas=SETTINGS.betas)
    inputs, targets = rng.normal(size=(40, 7)).astype("f"), 2 * rng.normal(size=40).astype("f")
    before = ours(inputs)
    for _ in range(5):
        ours.fit(inputs, targets, 0.01)
        adam.zero_grad()
        outputs = theirs(torch.tensor(inputs))[:, 0]
        nn.functional.huber_loss(outputs, torch.tensor(targets)).backward()
        adam.step()
    np.testing.assert_allclose(ours(inputs), theirs(torch.tensor(inputs)).detach()[:, 0], atol=1e-3)
    assert np.abs(ours(inputs) - before).max() > 0.3
