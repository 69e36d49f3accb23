extends: _mix.yaml
model:
  objective: ee
  rounds: 7
trainer:
  default_root_dir: runs/priced_ee_7
