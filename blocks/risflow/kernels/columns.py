"""The columns of packed paths: one float64 row a path. model.packed makes and reads such rows."""

COLUMNS = 10
ID, BS_AOD, RIS_AOA, MS_AOA, RIS_AOD, ELEVATION, DELAY, DOPPLER, GAIN_RE, GAIN_IM = range(COLUMNS)
