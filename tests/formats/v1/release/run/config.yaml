scenario:
- name: apart
  delay_bins: 32
  doppler_bins: 8
  carrier_ghz: 5.9
  subcarrier_khz: 30.0
  cp_us: 5.0
  antennas: 16
  speed_kmh: 500.0
  doa: known
  angle_error_deg: 0.0
  max_beams: 8
  subcarriers: one_sided
  whole_bins: false
  search: {}
  channel:
    kind: paths
    delays_us: [0.0, 0.9, 2.4, 3.0]
    powers_db: [0.0, -1.0, -5.0, -7.0]
    angles_deg: [10.0, 42.0, -25.0, 24.0]
    fading: fixed
- name: one antenna
  delay_bins: 32
  doppler_bins: 8
  carrier_ghz: 5.9
  subcarrier_khz: 30.0
  cp_us: 5.0
  antennas: 1
  speed_kmh: 500.0
  doa: known
  angle_error_deg: 0.0
  max_beams: 8
  subcarriers: one_sided
  whole_bins: false
  search: {}
  channel:
    kind: paths
    delays_us: [0.0, 0.9, 2.4, 3.0]
    powers_db: [0.0, -1.0, -5.0, -7.0]
    angles_deg: [10.0, 42.0, -25.0, 24.0]
    fading: fixed
methods: [cross_mf, embedded, no_pilot, perfect_csi@joint]
ckpt: []
snr: [0.0, 15.0]
qam: [4]
frames: 40
tolerance: 0.2
max_frames: 10000
target_ber: 0.001
seed: 0
device: cpu
memory_gb: 2.0
recorded:
  format: 1
  versions: {python: 3.11.7, otfs-torch: 0.1.0, torch: 2.13.0+cpu, lightning: 2.6.6,
    numpy: 2.4.6, sionna-no-rt: 2.2.0}
