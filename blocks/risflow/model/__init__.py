"""The physics in plain NumPy: link set-up, arrays, paths, scenarios, the bound and error measures."""
