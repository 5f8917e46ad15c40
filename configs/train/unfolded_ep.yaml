method: unfolded_ep
options:
  layers: 8
learning_rate: 0.006
data:
  batch_size: 12
  pdr_offset_db: [-3.5, 0] # weak pilots give the hard frames that the layers must learn to lock
  array_snr_db: [2, 19]
  snr_db_per_bit: 3.2
  qam: [4, 4, 16, 16, 16, 16, 16, 16, 16, 64]
  grids: [64x16, 64x16, 64x16, 48x12, 41x15, 64x24]
  antennas: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 4, 12]
  speed_kmh: [50, 900]
  cp_us: [1, 5]
  paths: [2, 14]
  rays: [1, 1, 6] # random paths and clusters, and never a shipped profile
  doa: known # it reads the noise level only
  validation_batches: 32
trainer:
  max_steps: 1000
  val_check_interval: 200
