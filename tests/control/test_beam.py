"""The beam search, against shortest paths on random graphs."""

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

from qiskit_rlqec.control.beam import CONTINUED, BeamSearch, Extensions


class Graph:
    """Each of 40 nodes has 3 edges, and a cost."""

    def __init__(self, seed, lengths=None, groups=None):
        rng = np.random.default_rng(seed)
        self.targets, self.costs = rng.integers(40, size=(40, 3)), rng.random(40)
        self.lengths, self.groups = lengths, groups

    def advance(self, states, parents, actions):
        return self.targets[states[parents], actions]

    def extensions(self, states):
        parents, actions = np.indices((len(states), 3)).reshape(2, -1)
        after = self.advance(states, parents, actions)
        return Extensions(
            parents,
            actions,
            self.costs[..., after],
            after,
            groups=None if self.groups is None else self.groups[after],
            lengths=None if self.lengths is None else self.lengths[actions],
        )

    def end_of(self, path):
        node = 0
        for action in path[path != CONTINUED]:
            node = self.targets[node, action]
        return node


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lengths", [None, np.array([1, 2, 5])])
def test_a_wide_beam_reaches_each_node_by_a_shortest_path(seed, lengths):
    graph = Graph(seed, lengths)
    edges = np.full((40, 40), np.inf)
    np.minimum.at(edges, (np.arange(40)[:, None], graph.targets), 1 if lengths is None else lengths)
    search, reached = BeamSearch(graph, np.array([0]), width=40, revisit=False), np.full(40, np.inf)
    while search.step():
        assert [graph.end_of(path) for path in search.paths] == search.states.tolist()
        assert (np.diff(graph.costs[search.states]) > 0).all()
        reached[search.states] = search.level
    assert reached[1:].tolist() == shortest_path(edges, indices=0)[1:].tolist()
    assert search.cost == graph.costs[graph.end_of(search.best)] == graph.costs[reached < 99].min()


def test_no_group_fills_the_beam():
    graph = Graph(1, groups=np.arange(40) % 3)
    search = BeamSearch(graph, np.arange(40), width=10, per_group=2)
    search.step()
    assert np.bincount(search.states % 3).tolist() == [2, 2, 2]


def test_each_criterion_fills_its_share():
    graph = Graph(2)
    graph.costs = np.array([np.arange(40), -np.arange(40)])
    search = BeamSearch(graph, np.arange(40), width=4)
    search.step()
    assert search.states.tolist() == np.unique(graph.targets)[[0, 1, -1, -2]].tolist()
