"""Channel estimators, one algorithm a file, behind `base.Estimator`."""
