# Two streams: siso with two antennas at each end.
base: siso
antennas: 2
tx_antennas: 2
defaults:
  methods: [sbl, unfolded_ep, ofdm_ici, no_pilot, matched_bound]
  snr: 0:2.5:20
