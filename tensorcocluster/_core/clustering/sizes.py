"""The sizes and thresholds that several stages share."""

# The fewest slices that make a cluster. A smaller group counts as outliers.
FEWEST = 3
# The fewest slices or entries from which a spread can be estimated, or a continuum recognised.
FEWEST_MEASURED = 10
# A statistic that only steers a decision is measured on about this many slices.
SAMPLED_SLICES = 256
# The same for a statistic of single entries.
SAMPLED_ENTRIES = 2**16
# The number of rounds of an alternating method. Later rounds change little.
ROUNDS = 4
# Noise seldom reaches this many standard deviations. Clusters whose means are nearer overlap.
DEVIATIONS = 4.0
# The significance level of the tests: how often one may reject pure noise.
LEVEL = 1e-4
