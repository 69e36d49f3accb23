# The unfolded WMMSE that scripts/compare_learned.py sets beside the shipped weights.
extends: _family.yaml
model:
  preset: wmmse
trainer:
  default_root_dir: runs/wmmse
