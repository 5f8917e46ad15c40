# Extended Typical Urban of 3GPP TS 36.104 Annex B.
base: siso
cp_us: 5.208333333333334 # five samples
channel:
  delays_us: [0, 0.05, 0.12, 0.2, 0.23, 0.5, 1.6, 2.3, 5]
  powers_db: [-1, -1, -1, 0, 0, 0, -3, -5, -7]
