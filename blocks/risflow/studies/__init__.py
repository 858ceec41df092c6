"""Monte Carlo studies: their files, trials, stored results, statistics and figures."""
