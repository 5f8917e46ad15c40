# The paper's BER and PAPR against the pilot-to-data ratio, with its points as stars.
methods: [cross_mf, multi_pilot]
qam: [4, 16]
snr: -2
pdr: -20:2.5:10
frames: 2000
published: published/paper_pdr.csv
