# RZF spends its whole budget, so a fair comparison gives it the budget that suits it best.
extends: _shared.yaml
name: rzf
setting: max_power_dbm
values: [28, 30, 31, 32, 33, 34, 35, 36, 37, 38, 40, 42]
metrics: [ee]
methods: [{method: rzf, label: RZF}]
