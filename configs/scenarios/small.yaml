# A small grid that is crowded with whole taps.
base: taps
delay_bins: 16
doppler_bins: 16
channel:
  paths: 8
  max_delay: 3
  max_doppler: 3
