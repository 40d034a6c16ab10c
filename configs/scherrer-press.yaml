# The cascades of Scherrer and Press's loops, to compare with Copi and Vachaspati (2011).
seed: 1989
family: scherrer_press
harmonics: [3, 10, 20, 30, 50]
segments: 19200   # six to the smaller cutoff
cutoffs: [0.002, 0.02]
batches: 20
batch_size: 5
measure: [daughters]
