# Does fragmentation still stop if daughters may rejoin?
seed: 4
harmonics: [3, 11, 21, 41]
cutoffs: [0.000625, 0.0025, 0.01, 0.04, 0.16]
batches: 40
batch_size: 5
rejoin: true
measure: [daughters]
