"""Dask graphs, and one interface for running them on local threads or on a cluster."""

from dbs.execution.executors import ClusterRunner, Runner, StateLostError, current_runner
from dbs.execution.graph import Graph, Handle

__all__ = ["ClusterRunner", "Graph", "Handle", "Runner", "StateLostError", "current_runner"]
