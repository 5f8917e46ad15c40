# Where each method breaks: one change to the paper's scenario at a time.
scenario:
  - paper
  - {name: standstill, speed_kmh: 0}
  - {name: 1500 km/h, speed_kmh: 1500}
  - {name: 8 antennas, antennas: 8}
  - {name: 64 antennas, antennas: 64}
  - close_angles
  - {name: 1° apart, channel: {angles_deg: [10, 11, -25, 24]}}
  - {name: equal angles, channel: {angles_deg: [10, 10, -25, 24]}}
  - {name: angles 1° off, angle_error_deg: 1}
  - {name: angles estimated, doa: estimated}
  - eva
  - cdl_c
  - cdl_d
methods: [cross_mf, unfolded, unfolded_chirp, joint, unfolded_ep, perfect_csi]
qam: 16
snr: 2.5
frames: 256
