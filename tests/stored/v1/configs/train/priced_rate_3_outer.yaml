extends: _outer_mix.yaml
model:
  objective: rate
  rounds: 3
  hidden: 16
trainer:
  default_root_dir: runs/priced_rate_3_outer
