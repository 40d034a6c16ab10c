# The study of Siemens and Kibble (1994), with the grid method of its Appendix, on the same loops as `paper`.
seed: 1994
harmonics: {start: 3, stop: 41}
cutoffs: [0.084, 0.126, 0.168]
batches: 10
batch_size: 100
method: grid
grid_points: 600
