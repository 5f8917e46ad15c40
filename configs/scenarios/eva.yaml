# Extended Vehicular A of 3GPP TS 36.104 Annex B: nine fading paths, each at a random angle.
max_beams: 9
channel:
  delays_us: [0, 0.03, 0.15, 0.31, 0.37, 0.71, 1.09, 1.73, 2.51]
  powers_db: [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]
  angles_deg: random
  fading: rayleigh
