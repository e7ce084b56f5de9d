"""Sizes past which work is refused before anything is allocated. docs/data.md lists them."""

ROWS = 2_000_000
"""Rows of both studies together."""
COEFFICIENTS = 200
"""Coefficients of a regression, or parameters of a custom model."""
LEVELS = 100
"""Levels of one categorical covariate."""
CATEGORIES = 20
"""Categories of an ordinal outcome."""
ARRAY_SIZE = 50_000_000
"""Rows times coefficients."""
FILE_BYTES = 2_000_000_000
"""Bytes in one data file."""
LINES = 10_000_000
"""Lines of a text file, with the empty ones, and the texts or objects in one vector of an R file."""
LINE_LENGTH = 10_000_000
"""Characters in one line of a text file."""
GRID = 10_000
"""Hypotheses in the grid of one calibration."""
REPLICATES = 20_000
"""Replicates for each hypothesis."""
TRIALS = 1_000_000
"""Simulated trials in one scenario."""
BINOMIAL_SIZE = 100_000
"""Patients in an arm of `Binomial`, whose outcomes are enumerated."""
DRAWS = 2_000_000
"""Chains times draws of one Stan fit."""
SHAPES = (0.01, 10_000.0)
"""Beta shapes on δ for which the quadrature is checked."""
