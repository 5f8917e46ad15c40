# CDL-B of 3GPP TR 38.901, on the uplink.
channel:
  kind: cdl
  profile: B
  delay_spread_ns: 300
