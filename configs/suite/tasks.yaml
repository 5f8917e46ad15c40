# The standing benchmark. A change to a task raises the version, and needs `python -m benchmarks.standing` again.
# Each task is an experiment with the keys of eval.py. A coded one is ranked at a block error rate of `target_ber`.
# A `waveform` is laid over each method. Gaps count from the `reference`, which by default is no_pilot.
version: 3
tasks:
  paper: {scenario: paper, qam: 4, snr: -7.5:2.5:0, frames: 96, target_ber: 1e-3}
  siso: {scenario: siso, qam: 4, snr: 6:3:21, frames: 192, target_ber: 1e-2}
  tdl_array: {scenario: {base: tdl_c, antennas: 4}, qam: 16, snr: 7:2:13, frames: 64, target_ber: 1e-2}
  cdl_c: {scenario: cdl_c, qam: 16, snr: -2:2:4, frames: 32, target_ber: 1e-2}
  coded: {scenario: siso, qam: 16, code_rate: 1/2, snr: 7:3:19, frames: 128, target_ber: 0.1}
  amplifier: {scenario: {base: paper, amplifier_backoff_db: 6}, qam: 16, snr: -2:2:4, frames: 32, target_ber: 1e-2}
  taps: {scenario: taps, qam: 4, snr: 6:3:21, frames: 128, target_ber: 1e-2}
  small: {scenario: small, qam: 4, snr: 6:3:21, frames: 256, target_ber: 1e-2}
  zak: {scenario: zak, qam: 4, snr: 6:3:21, frames: 96, target_ber: 1e-2}
  mimo: {scenario: mimo, qam: 4, snr: 6:3:21, frames: 64, target_ber: 1e-2}
  afdm: {scenario: siso, waveform: afdm, qam: 4, snr: 6:3:21, frames: 192, target_ber: 1e-2}
  impulses:
    scenario: {base: siso, hardware: {receiver: [{kind: impulses, probability: 0.01, power_db: 15}]}}
    reference: no_pilot:compensate=known
    qam: 4
    snr: 7:3:19
    frames: 64
    target_ber: 1e-2
  converter:
    scenario: {base: siso, hardware: {receiver: [{kind: adc, bits: 4}]}}
    reference: no_pilot:compensate=known
    qam: 16
    snr: 14:3:26
    frames: 64
    target_ber: 1e-2
  mimo_coded: {scenario: mimo, qam: 16, code_rate: 1/2, snr: 11:2:21, frames: 96, target_ber: 0.1}
  radar: {scenario: radar, sense: true, reference: nomp, snr: -26:2:-16, frames: 256}
