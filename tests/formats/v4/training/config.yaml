method: unfolded
seed: 0
learning_rate: 0.01
options: {layers: 1, heads: false}
data:
  batch_size: 4
  array_snr_db: [2.0, 28.0]
  snr_db_per_bit: 0.0
  pdr_offset_db: [-4.0, 3.0]
  qam: [4, 4, 16, 16, 16, 16, 64, 256]
  grids: [16x8]
  antennas: [16, 32, 64]
  speed_kmh: [0.0, 600.0]
  paths: [1, 6]
  rays: [1]
  cp_us: [5.0, 5.0]
  subcarriers: [one_sided, centred]
  frames: [cp]
  whole_taps: 0.0
  validation_batches: 1
trainer: {accelerator: cpu, strategy: auto, devices: auto, num_nodes: 1, precision: null,
  logger: null, callbacks: null, fast_dev_run: false, max_epochs: null, min_epochs: null,
  max_steps: 30, min_steps: null, max_time: null, limit_train_batches: null, limit_val_batches: null,
  limit_test_batches: null, limit_predict_batches: null, overfit_batches: 0.0, val_check_interval: 30,
  check_val_every_n_epoch: null, num_sanity_val_steps: 0, log_every_n_steps: 10, enable_progress_bar: null,
  enable_model_summary: false, accumulate_grad_batches: 1, gradient_clip_val: 1.0,
  gradient_clip_algorithm: null, deterministic: null, benchmark: null, inference_mode: true,
  use_distributed_sampler: true, profiler: null, detect_anomaly: false, barebones: false,
  plugins: null, sync_batchnorm: false, reload_dataloaders_every_n_epochs: 0, enable_autolog_hparams: true,
  model_registry: null}
