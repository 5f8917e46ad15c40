method: joint
options:
  passes: 6
learning_rate: 0.005
data:
  batch_size: 6
  array_snr_db: [5, 26]
  pdr_offset_db: [-1, 2]
  qam: [4, 16, 16, 16, 64]
  grids: [64x16, 64x16, 64x16, 48x12]
  antennas: [16, 16, 32]
  paths: [1, 12]
  rays: 8 # random clusters, and never a CDL profile
  validation_batches: 24
trainer:
  max_steps: 2000
  val_check_interval: 250
