scenario:
- {name: small, delay_bins: '16', doppler_bins: '8', antennas: '8', frame: rcp}
set:
  speed_kmh: ['0', '500']
methods: [cross_mf, 'no_pilot:waveform=afdm']
ckpt: []
snr: [0.0]
qam: [4]
frames: 64
tolerance: 0.2
max_frames: 10000
adapt: false
turbo: 0
target_ber: 0.001
target_bler: 0.1
against: cross_mf
per_layer: false
suite: false
seed: 0
device: cpu
memory_gb: 2.0
recorded:
  format: 4
  versions: {python: 3.11.7, otfs-torch: 0.3.0, torch: 2.13.0+cpu, lightning: 2.6.6,
    numpy: 2.4.6, sionna-no-rt: 2.2.0}
