# Extended Pedestrian A of 3GPP TS 36.104 Annex B.
base: siso
channel:
  delays_us: [0, 0.03, 0.07, 0.09, 0.11, 0.19, 0.41]
  powers_db: [0, -1, -2, -3, -8, -17.2, -20.8]
