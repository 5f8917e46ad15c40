scenario:
- delay_bins: '24'
  doppler_bins: '8'
  carrier_ghz: '4'
  subcarrier_khz: '15'
  cp_us: '4.166666666666667'
  antennas: '2'
  speed_kmh: '500'
  subcarriers: centred
  max_beams: '9'
  channel:
    kind: paths
    delays_us: ['0', '0.03', '0.15', '0.31', '0.37', '0.71', '1.09', '1.73', '2.51']
    powers_db: ['0', '-1.5', '-1.4', '-3.6', '-0.6', '-9.1', '-7', '-12', '-16.9']
    angles_deg: random
    fading: rayleigh
  defaults:
    methods: [embedded, omp, sbl, perfect_csi@sbl, no_pilot, matched_bound]
    snr: 0:2.5:20
  name: tiny
set:
  tx_antennas: ['1', '2']
methods: [sbl, ofdm, no_pilot]
ckpt: []
snr: [6.0, 12.0]
qam: [4]
frames: 16
tolerance: 0.2
max_frames: 10000
adapt: false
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
