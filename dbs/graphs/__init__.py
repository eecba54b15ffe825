"""Dask graphs, and one interface for running them on local threads or on a cluster."""

from dbs.graphs.graph import Graph, Handle
from dbs.graphs.runners import ClusterRunner, Runner, StateLostError, current_runner

__all__ = ["ClusterRunner", "Graph", "Handle", "Runner", "StateLostError", "current_runner"]
