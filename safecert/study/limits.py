"""Sizes past which a study is refused, each far above real use. docs/study-file.md lists them."""

FILE_BYTES = 4_000_000
NESTING = 60
EXPRESSION_CHARACTERS = 100_000
ARRAY_ENTRIES = 10_000
OPERATIONS = 500_000  # scalar operations to read one study, families expanded
FLOW_OPERATIONS = 20_000  # in one backup's dynamics, controller, set and constraints
STATES = 64
INPUTS = 16
UNKNOWNS = 16  # entries of [uncertainty]
AXES = 24
FACES = 1_000
STEPS = 100_000
PERIODS = 1_000_000  # in one horizon
BACKUPS = 1_000
ROWS = 2_000_000  # of all backups together
AXIS_POINTS = 10_000_000
NODES = 10**12
SIMULATION_STEPS = 10_000_000
