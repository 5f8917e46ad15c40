# TDL-C of 3GPP TR 38.901.
base: siso
channel:
  kind: tdl
  profile: C
  delay_spread_ns: 300
