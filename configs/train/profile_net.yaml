method: profile_net
options:
  heads: true # false is cross_mf, with nothing to train
  hidden: 96
learning_rate: 0.003
data:
  batch_size: 128
  array_snr_db: [0, 25]
  pdr_offset_db: [-3, 3]
  grids: [64x16, 64x16, 64x16, 48x12, 32x16, 96x24]
  antennas: [16, 32, 64]
trainer:
  max_steps: 8000
  val_check_interval: 250
