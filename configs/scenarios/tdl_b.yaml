# TDL-B of 3GPP TR 38.901.
base: siso
channel:
  kind: tdl
  profile: B
  delay_spread_ns: 300
