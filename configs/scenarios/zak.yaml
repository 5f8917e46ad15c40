# Zak-OTFS with root-raised-cosine pulses, on Vehicular A of ITU-R M.1225.
delay_bins: 64
doppler_bins: 24
carrier_ghz: 4
subcarrier_khz: 15
cp_us: 4.166666666666667 # four samples
antennas: 1
speed_kmh: 219.8977679 # 815 Hz
subcarriers: centred
frame: rcp
rolloff: 0.1
doppler_rolloff: 0.2
channel:
  kind: paths
  delays_us: [0, 0.31, 0.71, 1.09, 1.73, 2.51]
  powers_db: [0, -1, -9, -10, -15, -20]
  angles_deg: random
  fading: rayleigh
defaults:
  methods: [embedded, sbl, unfolded_ep, no_pilot]
  snr: 0:5:20
