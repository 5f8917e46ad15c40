# CDL-C of 3GPP TR 38.901, on the uplink.
channel:
  kind: cdl
  profile: C
  delay_spread_ns: 300
