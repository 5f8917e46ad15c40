# The superimposed pilot against the guarded ones and the references, on one antenna.
# The default PDR of embedded is for large arrays, so it gets that of sbl.
scenario: siso
methods: [cnn, "embedded:pdr_db=-7.5", sbl, unfolded_ep, no_pilot, matched_bound]
qam: 16
snr: 10:2.5:25
frames: 384
