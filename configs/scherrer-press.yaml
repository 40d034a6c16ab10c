# The cascades of Scherrer and Press's loops, to compare with Copi and Vachaspati (2011).
seed: 1989
family: scherrer_press
harmonics: [3, 10, 20, 30, 50]
segments: 2400
cutoffs: [0.001, 0.02]
batches: 10
batch_size: 10
measure: [daughters]
