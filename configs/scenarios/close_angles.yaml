# The paper's scenario with two paths 3° apart, inside one beam's width.
channel:
  angles_deg: [10, 13, -25, 24]
