# How many cusps have the daughters, and how often would their bursts be seen? It takes about 7 core-minutes.
seed: 4
harmonics: [3, 11, 21, 41, 81]
cutoffs: [0.02, 0.08]
batch_size: 5
batches: 40
measure: [daughters, bursts]
