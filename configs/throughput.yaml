# What each pilot leaves of the throughput, at equal energy a frame. Needs the extra 'coded'.
methods: [cross_mf, multi_pilot, multi_pilot_tuned, single_pilot, embedded, unfolded, unfolded_chirp, no_pilot]
qam: 16
code_rate: 1/2
snr: [-9.5:0.25:-8.5, -8:0.25:-7.5, -6.5, -6, -4, -3.5, -2, 0]
frames: 256
