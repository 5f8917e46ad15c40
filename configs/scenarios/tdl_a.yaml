# TDL-A of 3GPP TR 38.901.
base: siso
channel:
  kind: tdl
  profile: A
  delay_spread_ns: 300
