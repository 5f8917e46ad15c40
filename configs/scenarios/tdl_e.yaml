# TDL-E of 3GPP TR 38.901. At 300 ns its last tap would pass the prefix.
base: siso
channel:
  kind: tdl
  profile: E
  delay_spread_ns: 100
