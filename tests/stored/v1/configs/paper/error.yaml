# Figures 4 and 5.
extends: _shared.yaml
name: error
setting: error
values: [0, 0.05, 0.1, 0.2, 0.3]
