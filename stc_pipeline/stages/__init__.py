"""The method, as plain functions from frames to frames. They know nothing of a project, its store or Dagster.

Segments are row numbers of the network, and intervals are numbers within the day. Records come in chunks of whole
vehicles, so that memory stays bounded. The tables, the live tick and the Python API all call these.
"""
