"""Reading and checking a flowgraph, before any process starts."""
