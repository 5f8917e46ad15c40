method: unfolded_chirp
options:
  layers: 6
learning_rate: 0.01
data:
  batch_size: 48
  # High SNRs and weaker pilots than the default teach the layers to lock in every frame.
  array_snr_db: [4, 30]
  pdr_offset_db: [-2.5, 0.5]
  qam: [4, 4, 16, 16, 16, 16, 16, 64]
  grids: [64x16, 64x16, 64x16, 64x16, 48x12, 96x24]
  antennas: [16, 32, 64]
trainer:
  max_steps: 4000
  val_check_interval: 250
