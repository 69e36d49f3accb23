# Figures 6 and 7. Feedback is one slot old, and each slot starts from the last design.
extends: _shared.yaml
name: speed
setting: speed_kmh
values: [5, 20, 40, 60, 90]
scenario:
  init_args: {delay: 1}
slots: 8
warm_up: 2
draws: 48
methods:
  - paper
  - {method: chen_lau, label: Chen and Lau, options: {rounds: 30}}
  - {method: trace_quotient, label: trace quotient, options: {rounds: 10}}
  - priced
  - learned
  - {method: wmmse, label: WMMSE for efficiency, options: {rounds: 50, start: mmse}}
