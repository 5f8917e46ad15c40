method: denoiser
learning_rate: 0.002
data:
  batch_size: 32
  pdr_offset_db: [-6, 10]
  array_snr_db: [0, 25]
  qam: [4]
  grids: [24x20, 40x24, 20x14, 48x16, 36x12, 56x14] # none of a shipped scenario
  frames: [cp, rcp, rcp]
  whole_taps: 0.5
  antennas: [1, 1, 1, 1, 1, 1, 2, 4]
  speed_kmh: [50, 900]
  cp_us: [1, 5]
  paths: [1, 12]
  rays: [1, 1, 6]
  doa: known # it reads the noise level only
  validation_batches: 8
trainer:
  max_steps: 3000
  val_check_interval: 500
