# A radar beside the sender. A bin is 2.44 m by 75 m/s.
# It has one to three targets, out to the prefix's 300 m and within ±100 m/s.
delay_bins: 256
doppler_bins: 16
carrier_ghz: 30
subcarrier_khz: 240
cp_us: 2.001953125 # 123 samples
antennas: 1
subcarriers: centred
frame: rcp
channel:
  kind: targets
defaults:
  methods: [unfolded_ep, no_pilot] # as a link. With --sense, they are the sensors
  snr: -30:5:10
