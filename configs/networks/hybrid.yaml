# One outer beamformer for a whole band, against a fully digital array.
name: hybrid
setting: outer_dim
values: [4, 6, 8, 16]
log_x: true
objective: rate
metrics: [rate]
draws: 16
output: runs/networks
scenario:
  class_path: Hexagonal
  init_args:
    {transmit_antennas: 32, angular_spread_deg: 20, subbands: 8, delay_spread_seconds: 300.0e-9, error: 0.01}
methods:
  - {method: priced, label: fully digital, options: {outer_dim: null}, reference: true}
  - {method: priced, label: digital outer}
  - {method: priced, label: analog outer, options: {analog: true}}
  - {method: priced, label: "analog outer, from covariances", options: {analog: true, statistical: true}}
  - {method: hybrid_wmmse, label: "WMMSE, analog outer, 30 iterations", options: {analog: true, rounds: 30, start: mmse}}
