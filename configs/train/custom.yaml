# The defaults for a user's own class, which may be tied to the paper's grid and array.
learning_rate: 0.003
data:
  grids: [64x16]
  antennas: [32]
  subcarriers: [one_sided]
trainer:
  max_steps: 1000
