scenario:
- name: tiny
  delay_bins: 24
  doppler_bins: 8
  carrier_ghz: 4.0
  subcarrier_khz: 15.0
  cp_us: 4.166666666666667
  antennas: 2
  speed_kmh: 500.0
  doa: known
  angle_error_deg: 0.0
  max_beams: 9
  subcarriers: centred
  whole_bins: false
  amplifier_smoothness: 2.0
  phase_noise_hz: 0.0
  antenna_phase_error_deg: 0.0
  search: {}
  channel:
    kind: paths
    delays_us: [0.0, 0.03, 0.15, 0.31, 0.37, 0.71, 1.09, 1.73, 2.51]
    powers_db: [0.0, -1.5, -1.4, -3.6, -0.6, -9.1, -7.0, -12.0, -16.9]
    angles_deg: random
    fading: rayleigh
  defaults:
    methods: [embedded, omp, sbl, perfect_csi@sbl, no_pilot, matched_bound]
    snr: [0.0, 2.5, 5.0, 7.5, 10.0, 12.5, 15.0, 17.5, 20.0]
  frame: cp
  rolloff: 0.0
  doppler_rolloff: 0.0
  tx_antennas: 1
  users: 1
methods: [ofdm, no_pilot]
ckpt: []
snr: [8.0]
frames: 32
tolerance: 0.2
max_frames: 10000
adapt: true
turbo: 0
target_ber: 0.001
target_bler: 0.1
suite: false
seed: 0
device: cpu
memory_gb: 2.0
recorded:
  format: 3
  versions: {python: 3.11.7, otfs-torch: 0.3.0, torch: 2.13.0+cpu, lightning: 2.6.6,
    numpy: 2.4.6, sionna-no-rt: 2.2.0}
