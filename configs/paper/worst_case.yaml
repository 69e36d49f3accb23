# The least efficiency that a search finds in a ball around each link's estimate.
extends: _shared.yaml
name: worst_case
setting: error_radius
values: [0, 0.01, 0.025, 0.05, 0.1]
metrics: [worst_case_ee]
draws: 64
methods:
  - paper
  - {method: chen_lau, label: Chen and Lau}
  - {method: trace_quotient, label: trace quotient}
  - priced
  - learned
  - {method: wmmse, label: WMMSE for efficiency, options: {rounds: 200, start: mmse}}
