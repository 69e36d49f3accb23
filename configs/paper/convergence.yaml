# Figure 8. One round of the paper's method holds ten tracker steps and three power steps.
extends: _shared.yaml
name: convergence
setting: rounds
values: [1, 2, 3, 5, 7, 10, 15, 25, 50]
log_x: true
metrics: [ee]
methods:
  - {method: paper, options: {receiver: mmse}}
  - {method: chen_lau, label: Chen and Lau}
  - {method: trace_quotient, label: trace quotient}
  - priced
  - {method: wmmse, label: WMMSE for efficiency, options: {start: mmse}}
