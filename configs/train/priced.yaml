# The weights of Pipeline.pretrained.
extends: _family.yaml
model:
  outer_dim: 4
  options: {neighbours: 20, beam_steps: 2}
trainer:
  default_root_dir: runs/priced
data:
  tasks+:
    # A band with an outer stage.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 2, users: 3, receive_antennas: 2, transmit_antennas: 12, subbands: 4}
      max_power_dbm: [30, 65]
      error: [0.0, 0.03]
      objective: ee
      outer_dim: 4
      gain_spread_db: 5
      batch_size: 8
    # An outer stage.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 3, receive_antennas: 2, transmit_antennas: 8}
      max_power_dbm: [30, 70]
      error: [0.0, 0.01]
      objective: rate
      outer_dim: 3
      batch_size: 16
