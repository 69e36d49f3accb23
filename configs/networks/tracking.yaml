# Prediction on 3GPP's urban macrocell, after 64 slots of 2 ms. It needs Sionna.
name: tracking
setting: speed_kmh
values: [3, 30]
objective: rate
metrics: [rate]
draws: 8
slots: 4
relative_to: perfect knowledge
output: runs/networks
scenario:
  class_path: TR38901
  init_args:
    {transmit_antennas: 16, dual_polarised: true, subbands: 12, bandwidth_hz: 4.32e+6,
     slot_seconds: 0.002}
methods:
  - {method: priced, label: perfect knowledge, front_end: Perfect}
  - method: priced
    label: ChannelTracker
    front_end: {class_path: ChannelTracker, init_args: {past_slots: 64}}
  - method: priced
    label: LinearPredictor, order 8
    front_end: {class_path: LinearPredictor, init_args: {order: 8, past_slots: 64}}
  - {method: priced, label: LinearPredictor, front_end: LinearPredictor}
  - {method: priced, label: last pilots, front_end: LastPilots}
