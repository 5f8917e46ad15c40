# CDL-E of 3GPP TR 38.901, on the uplink. At 300 ns its last cluster would pass the prefix.
channel:
  kind: cdl
  profile: E
  delay_spread_ns: 100
