extends: _mix.yaml
model:
  objective: rate
  rounds: 7
  outer_dim: 4
trainer:
  default_root_dir: runs/priced_rate_7_outer
