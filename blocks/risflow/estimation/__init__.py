"""Channel estimators, `ml` and the paper's three, behind `base.Estimator`."""
