# The textbook case: one antenna on Extended Vehicular A of 3GPP TS 36.104 Annex B.
delay_bins: 64
doppler_bins: 16
carrier_ghz: 4
subcarrier_khz: 15
cp_us: 4.166666666666667 # four samples
antennas: 1
speed_kmh: 500
subcarriers: centred
max_beams: 9
channel:
  kind: paths
  delays_us: [0, 0.03, 0.15, 0.31, 0.37, 0.71, 1.09, 1.73, 2.51]
  powers_db: [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]
  angles_deg: random
  fading: rayleigh
defaults:
  methods: [embedded, omp, sbl, perfect_csi@sbl, no_pilot, matched_bound]
  snr: 0:2.5:20
