"""Starting, watching and ending a flowgraph's processes."""
