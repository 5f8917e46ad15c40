# The second run behind the shipped weights. It starts from the first, with --init.
method: unfolded_ep
learning_rate: 0.003
data:
  batch_size: 8
  array_snr_db: [2, 21]
  qam: [4, 4, 4, 16, 16, 16, 16, 16, 16, 16, 64, 256]
  antennas: [1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 4, 4]
  streams: [1, 2, 2, 2, 4]
  frames: [cp, cp, cp, cp, cp, cp, rcp, zp]
  whole_taps: 0.15
  validation_batches: 40
trainer:
  max_steps: 1400
  val_check_interval: 350
