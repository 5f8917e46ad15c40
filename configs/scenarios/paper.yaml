# Marchese and Savazzi, arXiv 2602.21801. A scenario that leaves a key out takes its value from here.
delay_bins: 64
doppler_bins: 16
carrier_ghz: 5.9
subcarrier_khz: 30
cp_us: 5
antennas: 32
speed_kmh: 500
doa: known
subcarriers: one_sided
channel:
  kind: paths
  delays_us: [0, 0.9, 2.4, 3]
  powers_db: [0, -1, -5, -7]
  angles_deg: [10, 42, -25, 24]
  fading: fixed
