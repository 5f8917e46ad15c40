# CDL-A of 3GPP TR 38.901, on the uplink.
channel:
  kind: cdl
  profile: A
  delay_spread_ns: 300
