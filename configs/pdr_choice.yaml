# The sweep behind the baselines' default PDRs, on random geometry and a seed of its own.
scenario: random
methods: [multi_pilot_tuned, single_pilot, embedded]
qam: [4, 16]
snr: -5
pdr: -20:2.5:2.5
frames: 256
seed: 77
