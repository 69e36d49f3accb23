# How often the outer beamformer moves, and what the skipped updates cost. A gate of 0 skips none.
name: gate
setting: gate
values: [0, 0.04, 0.08, 0.16, 0.32]
panel_setting: speed_kmh
panel_values: [5, 30, 60]
metrics: [updates, ee]
slots: 40
warm_up: 1
rounds: 2
draws: 24
output: runs/paper
methods:
  - {method: paper, label: fixed bound, options: {receiver: mmse}}
  - {method: paper, label: bound above the noise floor, options: {receiver: mmse, adaptive_gate: true}}
