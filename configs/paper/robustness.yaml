# Each method beside itself when it takes the estimate as exact.
extends: _shared.yaml
name: robustness
setting: error
values: [0.05, 0.1, 0.2, 0.3]
metrics: [ee]
methods:
  - paper
  - {method: paper, label: "paper, not robust", robust: false}
  - priced
  - {method: priced, label: "priced, not robust", robust: false}
  - {method: wmmse, label: WMMSE, options: {rounds: 200, start: mmse}}
  - {method: wmmse, label: "WMMSE, not robust", options: {rounds: 200, start: mmse}, robust: false}
