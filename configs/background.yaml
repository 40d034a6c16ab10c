# How much does fragmentation lower the gravitational-wave background? It takes about 7 core-minutes.
seed: 4
harmonics: [3, 11, 21, 41, 81]
cutoffs: [0.02, 0.08]
batch_size: 5          # small, as the background's errors come from the scatter of batches
batches: 40
measure: [background]
