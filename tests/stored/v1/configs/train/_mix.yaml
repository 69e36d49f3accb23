# What the shipped weights share: the paper's network, and enough others that they carry over.
model:
  fuse: true
  learning_rate: 0.02
  decay_steps: 4000
data:
  steps_per_epoch: 1000
  validation_size: 64
  tasks:
    - batch_size: 64
      weight: 3
    - scenario: {class_path: Rayleigh, init_args: {cross_gain_db: -10}}
      max_power_dbm: [26, 46]
      error: [0.0, 0.2]
      batch_size: 16
    - max_power_dbm: [26, 56]
      error: [0.0, 0.1]
      batch_size: 16
    # Without exact CSI at a high SNR, the learned steps fall behind the analytic ones there.
    - scenario: {class_path: Rayleigh, init_args: {error: 0, noise_power: 1.0e-4}}
      max_power_dbm: [26, 46]
      batch_size: 16
      weight: 0.25
    - scenario: {class_path: Hexagonal, init_args: {error: 0, edge_snr_db: 15}}
      max_power_dbm: [26, 46]
      batch_size: 16
      weight: 0.5
    - scenario: {class_path: Hexagonal, init_args: {edge_snr_db: 5, angular_spread_deg: 20}}
      max_power_dbm: [26, 46]
      error: [0.0, 0.03]
      batch_size: 48
      weight: 2
    - scenario: {class_path: Rayleigh, init_args: {cells: 7}}
      max_power_dbm: [26, 46]
      batch_size: 8
    - scenario: {class_path: Rayleigh, init_args: {transmit_antennas: 16}}
      max_power_dbm: [26, 46]
      error: [0.0, 0.1]
      batch_size: 8
    - streams: 2
      max_power_dbm: [26, 46]
      error: [0.0, 0.1]
      batch_size: 8
trainer:
  max_epochs: 4
  log_every_n_steps: 50
