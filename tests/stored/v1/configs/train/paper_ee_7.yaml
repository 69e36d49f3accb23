# The paper's pipeline costs ten times as much to train, so it sees one size of network.
model:
  preset: paper
  fuse: true
  learning_rate: 0.05
  decay_steps: 1500
data:
  steps_per_epoch: 500
  validation_size: 64
  tasks:
    - batch_size: 32
      weight: 2
    - scenario: {class_path: Rayleigh, init_args: {cross_gain_db: -10}}
      max_power_dbm: [26, 46]
      error: [0.0, 0.2]
      batch_size: 16
    - scenario: {class_path: Hexagonal, init_args: {edge_snr_db: 5, angular_spread_deg: 20}}
      max_power_dbm: [26, 46]
      error: [0.0, 0.03]
      batch_size: 16
trainer:
  default_root_dir: runs/paper_ee_7
  max_epochs: 3
  log_every_n_steps: 50
