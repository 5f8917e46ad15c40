method: deeprx
learning_rate: 0.004
data:
  batch_size: 6
  pdr_offset_db: [-1.5, 1.5]
  array_snr_db: [1, 20]
  snr_db_per_bit: 3.2
  qam: [4, 16, 16, 16, 16, 64]
  grids: [64x16, 64x16, 64x16, 48x12, 41x15, 64x24]
  antennas: [1, 1, 1, 1, 1, 1, 2, 4]
  speed_kmh: [50, 800]
  cp_us: [1, 5]
  paths: [2, 14]
  rays: [1, 1, 6] # random paths and clusters, and never a shipped profile
  doa: known # it reads the noise level only
  validation_batches: 48
trainer:
  max_steps: 9000
  val_check_interval: 1000
