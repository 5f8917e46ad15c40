# For :compensate=learned, with any method. It needs a --scenario with hardware.
loss: samples
learning_rate: 0.01
data:
  batch_size: 8
  array_snr_db: [8, 22]
  snr_db_per_bit: 3.2
  qam: [4, 16]
  validation_batches: 8
trainer:
  max_steps: 2000
  val_check_interval: 1000
