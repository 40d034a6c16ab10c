# How do Γ and the spectrum of stable loops change with N?
seed: 1990
harmonics: [3, 5, 7, 11, 21, 41, 81]
cutoffs: [0.042]
batch_size: 20         # small, as a spectrum's errors come from the scatter of batches
batches: 20
relative_error: 0.06   # 190 to 330 stable loops for each N
max_batches: 200000
measure: [radiation]
