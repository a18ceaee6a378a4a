"""The sizes and bars that several stages share."""

# A cluster has at least this many slices. Fewer are strays.
FEWEST = 3
# Fewer slices or entries say too little of their spread, and cannot show a continuum.
FEWEST_MEASURED = 10
# A statistic that steers a decision is measured on about so many slices, or so many entries.
SAMPLED_SLICES, SAMPLED_ENTRIES = 256, 2**16
# The rounds of an alternation, which has done most of its work by then.
ROUNDS = 4
# Chance seldom reaches this many deviations, and clusters that lie nearer overlap.
DEVIATIONS = 4.0
# A test is wrong this seldom on noise.
LEVEL = 1e-4
