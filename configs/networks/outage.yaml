# Designs on mean powers and on drawn channels, in the worst case and in 95% of the errors.
name: outage
setting: error
values: [0.01, 0.025, 0.05, 0.1, 0.2]
rounds: 15
metrics: [worst_case_ee, outage_rate]
draws: 32
output: runs/networks
scenario:
  class_path: Hexagonal
  init_args: {users: 2, receive_antennas: 1}
methods:
  - {method: priced, label: mean powers}
  - {method: priced, label: 64 draws, options: {samples: 64}}
  - {method: priced, label: "256 draws, outage 0.05", options: {samples: 256, outage: 0.05}}
