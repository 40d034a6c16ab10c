# What does their own gravity do to stable loops?
seed: 2024
harmonics: [3, 11, 21, 41]
cutoffs: [0.042]
batch_size: 5          # small, as the errors at each stage come from the scatter of batches
batches: 18
relative_error: 0.135  # about 60 stable loops for each N
max_batches: 20000
measure: [evaporation]
