method: no_pilot
detector: oamp_net
learning_rate: 0.01
data:
  batch_size: 12
  array_snr_db: [6, 16]
  snr_db_per_bit: 3.2
  qam: [2, 4, 4, 4, 16, 16, 16, 64]
  grids: [24x12, 20x14, 32x10, 40x8] # none of a shipped scenario
  frames: [cp, cp, rcp]
  whole_taps: 0.4
  antennas: [1, 1, 1, 1, 2]
  speed_kmh: [50, 900]
  cp_us: [2, 5]
  paths: [2, 10]
  rays: [1, 1, 6]
  doa: known
  validation_batches: 16
trainer:
  max_steps: 600
  val_check_interval: 150
