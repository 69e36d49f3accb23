extends: _outer_mix.yaml
model:
  objective: ee
  rounds: 3
  hidden: 16
trainer:
  default_root_dir: runs/priced_ee_3_outer
