# The defaults for a user's own sensor.
scenario: radar
learning_rate: 0.003
data:
  batch_size: 16
  array_snr_db: [-20, 20]
trainer:
  max_steps: 300
  val_check_interval: 100
