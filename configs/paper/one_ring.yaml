# 64 correlated antennas, where an outer beamformer can cut the dimension at little cost.
name: one_ring
setting: outer_dim
values: [4, 8, 16, 32]
log_x: true
scenario:
  class_path: Rayleigh
  init_args: {transmit_antennas: 64, angular_spread_deg: 10}
draws: 32
output: runs/paper
methods:  # For efficiency on large arrays, singular is the better start of WMMSE.
  - paper
  - {method: chen_lau, label: Chen and Lau}
  - {method: trace_quotient, label: trace quotient, options: {rounds: 10}}
  - priced
  - learned
  - {method: wmmse, label: "WMMSE, all 64 dimensions", options: {rounds: 100, start: singular}, reference: true}
