# The best signal weight of an outer stage depends on the network, so its mix adds strong, uneven
# links and a large correlated array.
extends: _mix.yaml
model:
  outer_dim: 4
data:
  tasks:
    - batch_size: 48
      weight: 2
    - scenario: {class_path: Rayleigh, init_args: {cross_gain_db: -10}}
      max_power_dbm: [26, 46]
      error: [0.0, 0.2]
      batch_size: 16
    - scenario: {class_path: Hexagonal, init_args: {edge_snr_db: 5, angular_spread_deg: 20}}
      max_power_dbm: [26, 46]
      error: [0.0, 0.03]
      batch_size: 32
      weight: 2
    - scenario: {class_path: Hexagonal, init_args: {edge_snr_db: 20, shadowing_db: 12, angular_spread_deg: 20}}
      max_power_dbm: [34, 46]
      error: [0.0, 0.02]
      batch_size: 48
      weight: 4
    - scenario: {class_path: Rayleigh, init_args: {cells: 7}}
      max_power_dbm: [26, 46]
      batch_size: 8
    - scenario: {class_path: Rayleigh, init_args: {transmit_antennas: 16}}
      max_power_dbm: [26, 46]
      error: [0.0, 0.1]
      batch_size: 8
    - scenario: {class_path: Rayleigh, init_args: {transmit_antennas: 32, angular_spread_deg: 10}}
      max_power_dbm: [34, 46]
      error: [0.0, 0.1]
      batch_size: 8
      weight: 3
    - streams: 2
      max_power_dbm: [26, 46]
      error: [0.0, 0.1]
      batch_size: 8
