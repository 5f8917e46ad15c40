# The textbook channel: four Rayleigh taps on whole bins, with l ≤ 6 and |k| ≤ 3. The prefix and the window follow them.
delay_bins: 32
doppler_bins: 32
carrier_ghz: 4
subcarrier_khz: 15
antennas: 1
subcarriers: centred
frame: rcp
whole_bins: true
channel:
  kind: taps
defaults:
  methods: [embedded, omp, sbl, unfolded_ep, no_pilot]
  snr: 0:5:20
