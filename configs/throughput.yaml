# What each pilot leaves of the throughput, at equal energy a frame. Needs the extra 'coded'.
methods: [cross_mf, multi_pilot, multi_pilot_tuned, single_pilot, embedded, unfolded, unfolded_chirp, no_pilot]
qam: 16
code_rate: 1/2
snr: [-9:0.25:-8, -7.5:0.25:-7, -6, -5.5, -4, -2, 0]
frames: 256
