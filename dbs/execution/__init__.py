"""Dask graphs, and one interface for running them on local threads or on a cluster."""

from dbs.execution.executors import ClusterExecutor, Executor, InlineExecutor, current_executor
from dbs.execution.graph import Graph, Handle

__all__ = ["ClusterExecutor", "Executor", "Graph", "Handle", "InlineExecutor", "current_executor"]
