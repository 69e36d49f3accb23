# The wide family of networks on which the shipped priced weights and the unfolded WMMSE train.
# The noise is 1 W, so budgets of 20 to 70 dBm are SNRs of -10 to 40 dB.
model:
  rounds: 7
  fuse: true
  learning_rate: 0.007
  decay_steps: 11000
  round_weights: [0.02, 0.03, 0.25, 0.03, 0.04, 0.06, 0.57]
  task_clip: 0.03
trainer:
  max_epochs: 22
  log_every_n_steps: 50
  limit_val_batches: 0
data:
  steps_per_epoch: 500
  tasks_per_step: 4
  tasks:
    # The paper's network and its surroundings.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 4, receive_antennas: 2, transmit_antennas: 8}
      max_power_dbm: [36, 48]
      error: [0.02, 0.08]
      objective: ee
      outer_dim: 0
      weight: 2
      batch_size: 32
    # High SNR.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 4, receive_antennas: 2, transmit_antennas: 8}
      max_power_dbm: [45, 70]
      error: 0.0
      objective: rate
      outer_dim: 0
      batch_size: 16
    # Many streams for a user.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 2, receive_antennas: 4, transmit_antennas: 8}
      max_power_dbm: [35, 60]
      error: 0.0
      objective: rate
      outer_dim: 0
      streams: 4
      batch_size: 16
    # Single-antenna links.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 20, users: 1, receive_antennas: 1, transmit_antennas: 1}
      max_power_dbm: [20, 55]
      error: 0.0
      objective: rate
      outer_dim: 0
      vary: {cross_gain_db: [0, 0, -10, -20]}
      batch_size: 32
    # The paper's network in three rounds.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 4, receive_antennas: 2, transmit_antennas: 8}
      max_power_dbm: [36, 48]
      error: [0.02, 0.08]
      objective: ee
      outer_dim: 0
      rounds: 3
      weight: 2
      batch_size: 32
    # Alignment.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 1, receive_antennas: 2, transmit_antennas: 2}
      max_power_dbm: [40, 70]
      error: 0.0
      objective: rate
      outer_dim: 0
      batch_size: 32
    # An overloaded cell.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 1, users: 10, receive_antennas: 4, transmit_antennas: 6}
      max_power_dbm: [30, 70]
      error: 0.0
      objective: rate
      outer_dim: 0
      streams: 2
      batch_size: 16
    # Warm starts.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 3, receive_antennas: 2, transmit_antennas: 6}
      max_power_dbm: [25, 70]
      error: [0.0, 0.02]
      objective: rate
      outer_dim: 0
      rounds: 2
      slots: 5
      gain_spread_db: 4
      batch_size: 16
    # Path loss, shadowing and correlation.
    - scenario:
        class_path: Hexagonal
        init_args: {cells: 3, users: 4, receive_antennas: 2, transmit_antennas: 8, edge_snr_db: 5}
      max_power_dbm: [26, 55]
      error: [0.0, 0.05]
      objective: ee
      outer_dim: 0
      vary: {angular_spread_deg: [null, 20]}
      batch_size: 32
    # One cell of single-antenna users.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 1, users: 4, receive_antennas: 1, transmit_antennas: 4}
      max_power_dbm: [20, 70]
      error: 0.0
      objective: rate
      outer_dim: 0
      batch_size: 32
    # Unequal gains and weights.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 2, users: 3, receive_antennas: 3, transmit_antennas: 8}
      max_power_dbm: [20, 60]
      error: 0.0
      objective: rate
      outer_dim: 0
      streams: 2
      gain_spread_db: 10
      weight_spread_db: 4
      batch_size: 16
    # Fairness.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 3, receive_antennas: 2, transmit_antennas: 6}
      max_power_dbm: [20, 65]
      error: [0.0, 0.03]
      objective: pf
      outer_dim: 0
      gain_spread_db: 6
      batch_size: 16
    # Poor estimates.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 4, receive_antennas: 2, transmit_antennas: 8}
      max_power_dbm: [20, 60]
      error: [0.0, 0.25]
      objective: rate
      outer_dim: 0
      vary: {cross_gain_db: [0, -10]}
      batch_size: 32
    # A full array.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 1, users: 8, receive_antennas: 2, transmit_antennas: 16}
      max_power_dbm: [30, 65]
      error: 0.0
      objective: rate
      outer_dim: 0
      streams: 2
      batch_size: 16
    # Efficient single-antenna links.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 8, users: 1, receive_antennas: 1, transmit_antennas: 1}
      max_power_dbm: [20, 55]
      error: 0.0
      objective: ee
      outer_dim: 0
      vary: {cross_gain_db: [0, 0, -10]}
      batch_size: 32
    # A large array.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 2, users: 3, receive_antennas: 2, transmit_antennas: 64}
      max_power_dbm: [20, 60]
      error: [0.0, 0.02]
      objective: rate
      outer_dim: 0
      weight_spread_db: 3
      gain_spread_db: 6
      batch_size: 16
    # Many cells.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 7, users: 2, receive_antennas: 2, transmit_antennas: 4}
      max_power_dbm: [25, 65]
      error: 0.0
      objective: rate
      outer_dim: 0
      gain_spread_db: 5
      vary: {cross_gain_db: [0, -10]}
      batch_size: 16
    # Warm starts at high SNR.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 3, receive_antennas: 2, transmit_antennas: 6}
      max_power_dbm: [50, 70]
      error: 0.0
      objective: rate
      outer_dim: 0
      rounds: 2
      slots: 7
      vary: {speed_kmh: [1, 5, 30]}
      batch_size: 16
    # Many streams, with weaker cross links too.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 2, receive_antennas: 4, transmit_antennas: 8}
      max_power_dbm: [40, 65]
      error: 0.0
      objective: rate
      outer_dim: 0
      streams: 4
      vary: {cross_gain_db: [0, 0, -10]}
      batch_size: 16
    # Warm starts in one cell.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 1, users: 4, receive_antennas: 1, transmit_antennas: 4}
      max_power_dbm: [20, 70]
      error: 0.0
      objective: rate
      outer_dim: 0
      rounds: 2
      slots: 7
      vary: {speed_kmh: [1, 5, 30]}
      batch_size: 16
    # Fairness among very unequal users.
    - scenario:
        class_path: Rayleigh
        init_args: {cells: 3, users: 3, receive_antennas: 2, transmit_antennas: 6}
      max_power_dbm: [20, 70]
      error: 0.0
      objective: pf
      outer_dim: 0
      gain_spread_db: 15
      batch_size: 16
