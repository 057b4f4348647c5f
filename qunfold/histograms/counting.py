"""How a Poisson count is approximated by a normal one."""

# From this many entries on, a count is as good as normal.
WELL_FILLED = 25.0
# A variance of 1/3 observed and 2/3 expected follows the Poisson likelihood far into the tails.
EXPECTED_SHARE = 2 / 3
