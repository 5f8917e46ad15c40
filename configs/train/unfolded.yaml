method: unfolded
options:
  layers: 4
  heads: false # true starts from the profile heads
learning_rate: 0.01
data:
  batch_size: 32
  array_snr_db: [2, 28]
  pdr_offset_db: [-4, 3]
  qam: [4, 4, 16, 16, 16, 16, 64, 256]
  grids: [64x16, 64x16, 64x16, 48x12, 32x16, 96x24]
  antennas: [16, 32, 64]
trainer:
  max_steps: 1500
  val_check_interval: 250
