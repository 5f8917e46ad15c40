# A new geometry in every frame: one to six paths, at least 2/antennas apart in sin θ.
channel:
  kind: random
  paths: [1, 6]
  separation_beams: 1
