# The paper's BER against SNR, with its points as stars.
methods: [cross_mf, multi_pilot]
qam: [4, 16]
snr: -15:2.5:5
pdr: -5
frames: 2000
published: published/paper_snr.csv
