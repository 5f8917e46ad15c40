# The superimposed pilot against the guarded ones and the references, on one antenna.
scenario: siso
methods: [cnn, embedded, sbl, unfolded_ep, no_pilot, matched_bound]
qam: 16
snr: 10:2.5:25
frames: 384
