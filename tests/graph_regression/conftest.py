from types import SimpleNamespace

import numpy as np
import pytest

from tvopt.problems import graph_regression as gr


@pytest.fixture
def panel():
    """A small panel as plain arrays, with a weighted graph and two features at each node."""

    def make(family="gaussian", steps=30, nodes=5, features=3, seed=0):
        simulated = gr.simulate(steps, nodes, features, family=family, seed=seed)
        random = np.random.default_rng(seed)
        upper = np.triu(random.uniform(0.2, 1, (nodes, nodes)), 1)
        upper[0, -1] = 0
        return SimpleNamespace(
            x=simulated.features.to_numpy(copy=True),
            y=simulated.y.to_numpy(copy=True),
            z=random.normal(0, 0.5, (steps, nodes, 2)),
            adjacency=upper + upper.T,
            random=random,
        )

    return make
