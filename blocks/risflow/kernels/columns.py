"""The columns of packed paths: one float64 row a cascade. model.packed makes and reads such rows."""

COLUMNS = 14
# The delay and the gain are those of both legs together.
ID, BS_AOD, RIS_AOA, MS_AOA, RIS_AOD, ELEVATION, DELAY, DOPPLER, GAIN_RE, GAIN_IM = range(10)
# These are 0 in the paper's model. BS_PATH counts the paths from the BS.
CURVATURE, BS_ELEVATION, BS_CURVATURE, BS_PATH = range(10, COLUMNS)
PAST_THE_RIS = -1  # as BS_PATH: the path does not touch the RIS
