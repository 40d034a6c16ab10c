# p_stab out to N = 1001, by guided sampling. It takes hours.
seed: 2027
sampling: guided
harmonics: [41, 61, 81, 101, 121, 161, 201, 251, 301, 401, 501, 701, 1001]
cutoffs: [0.01, 0.042, 0.126]
batches: 100
batch_size: 6000
relative_error: 0.07
max_batches: 1000
