"""Sparse autoregression (Chen, Digalakis, Ding, Zhuang and Zhao 2025): the few lags that matter."""

from tvopt.problems.sparse_ar.builder import build
from tvopt.problems.sparse_ar.fitting import fit, path
from tvopt.problems.sparse_ar.panel import fit_panel
from tvopt.problems.sparse_ar.results import PanelFit, SparseARFit, SparsityPath
from tvopt.problems.sparse_ar.simulation import simulate

fit_path = path

__all__ = [
    "PanelFit",
    "SparseARFit",
    "SparsityPath",
    "build",
    "fit",
    "fit_panel",
    "fit_path",
    "path",
    "simulate",
]
