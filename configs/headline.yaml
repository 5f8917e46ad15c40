# The learned receivers between the paper's and the references.
methods: [cross_mf, profile_net, iterative:passes=4, unfolded, unfolded_chirp, perfect_csi, no_pilot]
qam: [4, 16]
snr: -15:2.5:5
frames: 2000
