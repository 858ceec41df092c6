"""Sizes past which input is refused, all far above real use. docs/faults.md lists them."""

MAX_MESSAGE_BYTES = 256 * 2**20
MAX_TEXT_FILE_BYTES = 256 * 2**20
MAX_EXPANDED_BYTES = 512 * 2**20  # of one compressed variable that has to be held whole
MAX_TENSOR_ELEMENTS = 2**23
MAX_AXIS_LENGTH = 8192  # pilots, slots, RIS cells
MAX_ANTENNAS = 1024
MAX_SHORT_AXIS_LENGTH = 256  # streams
MAX_SYMBOLS = 2048  # of a half slot: a slow RIS holds a pattern for milliseconds
MAX_PATTERNS = 2**14  # half slots, also of a measurement in many files
MAX_PATTERN_VALUES = 2**24  # cells times patterns
MAX_SUBCARRIERS = 2**16
MAX_RIS_RADIUS_WAVELENGTHS = 1000.0
MAX_SEARCH_GRID_POINTS = 2**22
MAX_PATHS = 64
MAX_RAYS = 4096  # of one snapshot of a path table
MAX_CASCADES = 2**14  # of both legs together
MAX_BS_PATHS = 16  # that are fitted
MAX_PMT_DEPTH = 32
MAX_PMT_VALUES = 2**16
MAX_STREAM_TAGS = 2**12
MAX_EXPANSION_RATIO = 100  # past MAX_EXPANDED_BYTES, a streamed variable may expand only this many times
MAX_PROCESSES = 512  # of one flowgraph, replicas included
MAX_QUEUE_MESSAGES = 4096
MAX_DENSE_LABEL_ELEMENTS = 2**23  # of one trial of a data set
MAX_STUDY_POINTS = 4096
MAX_STUDY_TRIALS = 10**7  # over all the points
