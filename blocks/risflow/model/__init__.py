"""The physics in plain NumPy: link set-up, arrays, paths, the bound and error measures."""
