# One checkpoint under one change to the paper's scenario at a time.
scenario:
  - {name: 128 x 32, delay_bins: 128, doppler_bins: 32}
  - {name: 48 x 12, delay_bins: 48, doppler_bins: 12}
  - {name: centred, subcarriers: centred}
  - {name: 16 antennas, antennas: 16}
  - {name: 64 antennas, antennas: 64}
  - {name: 1 to 6 paths, channel: {kind: random}}
  - {name: Rayleigh, channel: {fading: rayleigh}}
  - {name: standstill, speed_kmh: 0}
methods: [unfolded, perfect_csi]
qam: [4, 16]
snr: -15:2.5:10
frames: 512
