# A few steps, to check that training works and to show what it writes.
model:
  rounds: 3
  decay_steps: 30
  reference_rounds: 100
data:
  steps_per_epoch: 10
  validation_size: 32
  tasks:
    - batch_size: 32
trainer:
  default_root_dir: runs/smoke
  max_epochs: 3
  log_every_n_steps: 2
