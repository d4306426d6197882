"""The sizes past which a study is refused. Each is far above real use.

docs/study-file.md lists them for users.
"""

FILE_BYTES = 4_000_000
NESTING = 60
EXPRESSION_CHARACTERS = 100_000
ARRAY_ENTRIES = 10_000
OPERATIONS = 500_000  # This counts scalar operations to read a study, with families expanded.
FLOW_OPERATIONS = 20_000  # This is for one backup's dynamics, controller, set and constraints.
STATES = 64
INPUTS = 16
UNKNOWNS = 16  # This counts the scalar entries of [uncertainty].
AXES = 24
FACES = 1_000  # This counts the inequalities of a polytope of inputs.
STEPS = 100_000
PERIODS = 1_000_000  # This is for one horizon.
PENDING = 64  # This counts the periods in a delay.
PHASES = 16  # This is for one backup.
BACKUPS = 1_000
ROWS = 2_000_000  # This is for all backups together.
AXIS_POINTS = 10_000_000
NODES = 10**12
SIMULATION_STEPS = 10_000_000
