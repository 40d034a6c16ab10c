# The paper's check on 3/1 loops, with its own angles and not those of Chen, DiCarlo and Hotes.
seed: 31
harmonics: 3
b_harmonic: 1
cutoffs: [0.084, 0.126, 0.168]
batches: 1000
