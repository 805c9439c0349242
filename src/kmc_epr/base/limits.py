"""The limits on a study and a model. Each method has its own. The manual lists them all."""

SITES = 2**28
JOBS = 100_000
CHAINS_PER_JOB = 4096
CHAINS_IN_ROUNDS = 2**20
THREADS = 1024
RANKS = 2**24
SAMPLES_PER_CHAIN = 10**7
STEPS_PER_CHAIN = 10**13
TEXT_FILE_BYTES = 2**20
OUTPUT_BYTES = 200_000_000  # that one run of a program prints

STATES = 8
POTTS_STATES = 2**24
COLOURS = 8
CHANNELS = 256
TABLE_ENTRIES = 2**23
RATE_CALLS = 2**21
MODEL_VARIANTS = 2_000
