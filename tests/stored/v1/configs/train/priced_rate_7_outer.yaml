extends: _outer_mix.yaml
model:
  objective: rate
  rounds: 7
trainer:
  default_root_dir: runs/priced_rate_7_outer
