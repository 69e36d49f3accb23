extends: _mix.yaml
model:
  objective: ee
  rounds: 7
  outer_dim: 4
trainer:
  default_root_dir: runs/priced_ee_7_outer
