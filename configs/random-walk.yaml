# How often a loop with N kinks in each half is stable.
seed: 1994
family: random_walk
harmonics: [3, 4, 5, 6, 8, 10, 12, 14, 16, 20]
cutoffs: [0.001, 0.01, 0.126]
batches: 200
relative_error: 0.1
max_batches: 10000
