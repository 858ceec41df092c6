"""The blocks between the grid and a radio's raw samples. docs/radio.md tells how to use them."""
