"""The estimators that papers compare with: least squares, LMMSE and OMP. They import nothing of `ml`."""
